"""Problems with known answers, which both solvers must meet."""

from dataclasses import dataclass, field

import numpy as np

from hydrodask.domain import Domain
from hydrodask.model.model import Model
from hydrodask.simulation.initial import noisy_state

AWKWARD = ((-1.3, 4.1), (2.0, 5.0), (0.5, 3.0))


def box(*boundaries):
    return Domain(AWKWARD[: len(boundaries)], boundaries)


def angles(domain, shape):
    """The phase of the longest wave along each axis, and that wave's wavenumbers."""
    k = [
        (1 if boundary == "wall" else 2) * np.pi / length
        for boundary, length in zip(domain.boundaries, domain.lengths, strict=True)
    ]
    axes = [k[a] * (domain.nodes(a, n) - domain.bounds[a][0]) for a, n in enumerate(shape)]
    return list(np.meshgrid(*axes, indexing="ij")), k


@dataclass
class Case:
    model: Model
    domain: Domain
    exact: object
    duration: float
    options: dict = field(default_factory=dict)

    def error(self, solver, **options):
        times = [0, self.duration / 2, self.duration]
        run = solver.integrate(
            self.model, self.exact(0), self.domain, times, **self.options, **options
        )
        assert run.outcome == "finished"
        return max(
            np.abs(run.fields[name][index] - values).max()
            for index, time in enumerate(times)
            for name, values in self.exact(time).items()
        )

    def order(self, solver, step):
        return np.log2(self.error(solver, step=step) / self.error(solver, step=step / 2))


def rotating_wave(cubic=0.0):
    """p = a(t) (cos, sin)(k·x + ω t). The cubic term keeps it exact, since |p| is uniform."""
    domain = box("periodic", "periodic")
    (x, y), k = angles(domain, (8, 7))
    square = (2 * k[0]) ** 2 + k[1] ** 2
    rate, frequency = -0.1 - 0.02 * square, 1.3 - 0.05 * square
    terms = {"p": -0.1, "lap(p)": 0.02, "perp(p)": 1.3, "lap(perp(p))": 0.05, "dot(p,p)*p": -cubic}

    def exact(t):
        growth = np.exp(2 * rate * t)
        amplitude = np.sqrt(growth / (1 + cubic * (growth - 1) / rate))
        phase = 2 * x - y + frequency * t
        return {"p": amplitude * np.array([np.cos(phase), np.sin(phase)])}

    return Case(Model({"p": terms}, fields={"p": 1}, dimensions=2), domain, exact, 2.0)


def sound_wave(*boundaries):
    """A standing wave of ρ' = -∇·p, p' = -c² ∇ρ."""
    domain, speed = box(*boundaries), 0.7
    phases, k = angles(domain, (8, 5, 6)[: len(boundaries)])
    phases[0], k[0] = 2 * phases[0], 2 * k[0]
    frequency = speed * np.linalg.norm(k)
    shape = np.prod(np.cos(phases), axis=0)
    slopes = [
        k[a] * np.sin(phase) * np.prod(np.cos(np.delete(phases, a, axis=0)), axis=0)
        for a, phase in enumerate(phases)
    ]

    def exact(t):
        flux = speed**2 / frequency * np.sin(frequency * t) * np.array(slopes)
        return {"rho": 1.2 + 0.3 * np.cos(frequency * t) * shape, "p": 0.3 * flux}

    equations = {"rho": {"div(p)": -1}, "p": {"grad(rho)": -(speed**2)}}
    return Case(Model(equations, dimensions=len(boundaries)), domain, exact, 2.0)


def burgers(boundary):
    """The Cole-Hopf solution v = -2ν ∂x log(2 + exp(-ν k² t) cos(k x))."""
    domain, viscosity = box(boundary), 0.4
    (x,), (k,) = angles(domain, (48,))

    def exact(t):
        decay = np.exp(-viscosity * k**2 * t)
        return {"v": (2 * viscosity * k * decay * np.sin(x) / (2 + decay * np.cos(x)))[None]}

    model = Model({"v": {"advect(v,v)": -1}}, fields={"v": 1}, dimensions=1)
    return Case(model, domain, exact, 2.0, {"diffusivity": viscosity})


def carried_wave():
    """A density carried by a supplied flow v = 0.3 + 0.5 t."""
    domain = box("periodic")
    (x,), (k,) = angles(domain, (12,))

    def exact(t):
        rho = 1 + 0.4 * np.sin(x - k * (0.3 * t + 0.25 * t**2))
        return {"rho": rho, "v": np.full((1, 12), 0.3 + 0.5 * t)}

    model = Model({"rho": {"div(rho*v)": -1}}, fields={"rho": 0, "v": 1}, dimensions=1)
    return Case(model, domain, exact, 2.0, {"supplied": exact})


def chiral_in_a_box(size=12, boundaries=("wall", "wall")):
    """Chiral terms of every kind, whose fluxes would cross a wall if they were let."""
    equations = {
        "rho": {"div(rho*p)": -1, "div(perp(p))": 0.2, "div(rho*perp(p))": 0.1, "lap(rho)": 0.3},
        "p": {
            "grad(rho)": -0.5,
            "perp(p)": 0.8,
            "lap(p)": 0.3,
            "lap(perp(p))": 0.1,
            "advect(p,p)": -0.5,
            "dot(p,p)*p": -1,
        },
    }
    domain = box(*boundaries)
    (x, y), _ = angles(domain, (size, size))
    p = [0.5 * np.sin(x) * np.cos(y), -0.3 * np.cos(2 * x) * np.sin(y)]
    return Model(equations), {"rho": 1 + 0.2 * np.cos(x), "p": np.array(p)}, domain


def nematic_mixture():
    """Two species and a tensor field in three dimensions, with one pair of walls."""
    equations = {
        "rho_A": {"div(rho_A*p)": -1, "lap(rho_B)": 0.05, "lap(rho_A)": 0.1},
        "rho_B": {"div(div(Q))": 0.05, "lap(rho_A)": -0.05, "lap(rho_B)": 0.1},
        "p": {"grad(rho_A)": -0.5, "div(Q)": -0.3, "dot(Q,p)": 0.7, "lap(p)": 0.1},
        "Q": {"Q": -0.2, "traceless(grad(p))": -0.3, "traceless(outer(p,p))": 1, "lap(Q)": 0.1},
    }
    model = Model(equations, fields={"rho_A": 0, "rho_B": 0, "p": 1, "Q": 2}, dimensions=3)
    domain = box("periodic", "wall", "periodic")
    return model, noisy_state(model, domain, (6, 5, 5), noise=0.2), domain
