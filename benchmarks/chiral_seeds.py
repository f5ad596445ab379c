"""Does the demo give a short model with the paper's linear coefficients, seed after seed?

Each model is saved, and the file is simulated from its record's first frame. The late statistics
are computed here, independently of the verdict's own.
"""

import numpy as np

import hydrodask as hd
from benchmarks.harness import print_table
from benchmarks.seeds import DEMO, chiral_fields, parser

LATE = slice(1000, 1250)
MOST_TERMS, MOST_ERROR = 12, 0.15
LINEAR = (("rho", "div(p)"), ("p", "perp(p)"), ("p", "grad(rho)"))


def pattern(fields):
    """The std of rho, 1 / the power-weighted mean of |q|, and the rms of |p|."""
    fields = fields.sel(time=LATE)
    rho = fields.rho.to_numpy()
    power = (np.abs(np.fft.fft2(rho - rho.mean(axis=(1, 2), keepdims=True))) ** 2).mean(axis=0)
    q = np.fft.fftfreq(fields.sizes["x"], float(fields.x[1] - fields.x[0]))
    wavelength = 1 / np.average(np.hypot(q[:, None], q), weights=power)
    return np.array([rho.std(), wavelength, np.sqrt(2 * np.mean(fields.p.to_numpy() ** 2))])


def linear_coefficients(model):
    return np.array([model.equations[name].coefficients.get(term, 0.0) for name, term in LINEAR])


def row(seed, fields, folder):
    validation = hd.validate(hd.discover(fields, **DEMO, seed=seed), fields, confirm=False)
    if validation.grade == "none":
        return [seed, validation.sentence, *[""] * 4, "**no**"]
    validation.closest.save(path := folder / f"model_{seed}.json")
    published = linear_coefficients(hd.Model.example("chiral-pde8"))
    errors = linear_coefficients(validation.closest) / published - 1
    terms = validation.trial.complexity
    met = terms <= MOST_TERMS and np.abs(errors).max() <= MOST_ERROR
    run = hd.simulate(path, fields, duration=LATE.stop, interval=5).compute()
    late = [run.attrs.get("reason"), ""]
    if run.attrs["outcome"] == "finished":
        late = [shares(pattern(run) / pattern(fields) - 1), f"{float(run.rho.min()):.2f}"]
    return [seed, validation.grade, terms, shares(errors), *late, "yes" if met else "**no**"]


def shares(values):
    return ", ".join(f"{each:+.0%}" for each in values)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    given = arguments.parse_args()
    header = ["Seed", "Grade", "Terms", "∇·p, p⊥ and ∇ρ against the paper's"]
    header += ["Late std of ρ, wavelength and rms of p against the particles'", "Least ρ", "Met"]
    runs = enumerate(chiral_fields(range(given.seeds), given.keep))
    print_table(header, [row(seed, fields, given.keep) for seed, fields in runs])


if __name__ == "__main__":
    main()
