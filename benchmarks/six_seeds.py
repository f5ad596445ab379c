"""Does the demo end with a model that behaves like particle runs which it never saw?

Each model is saved, and the file is simulated with the solver's defaults from its record's first
frame. The statistics are computed here, independently of validation's own.
"""

import numpy as np
from scipy.signal import resample

import hydrodask as hd
from benchmarks.harness import print_table
from benchmarks.seeds import DEMO, chiral_fields, parser
from hydrodask.pipeline.demonstration import SETTINGS

TEST_SEEDS = range(6)
REFERENCE_SEEDS = range(6, 12)
LATE, LAST = slice(1000, 1250), slice(2250, 2500)
# For the std of rho, the wavelength and the rms of |p|.
LIMITS = np.array([0.15, 0.15, 0.25])


def pattern(fields, times):
    """The std of rho, 1 / the power-weighted mean of |q|, and the rms of |p|."""
    fields = fields.sel(time=times)
    rho = fields.rho.to_numpy()
    power = (np.abs(np.fft.fft2(rho - rho.mean(axis=(1, 2), keepdims=True))) ** 2).mean(axis=0)
    q = np.fft.fftfreq(fields.sizes["x"], float(fields.x[1] - fields.x[0]))
    wavelength = 1 / np.average(np.hypot(q[:, None], q), weights=power)
    return np.array([rho.std(), wavelength, np.sqrt(2 * np.mean(fields.p.to_numpy() ** 2))])


def lowest_density(fields):
    """Between the nodes too."""
    rho = fields.rho.to_numpy()
    for axis in (1, 2):
        rho = resample(rho, 2 * rho.shape[axis], axis=axis)
    return rho.min()


def row(seed, fields, reference, folder):
    candidates = hd.discover(fields, **DEMO, seed=seed)
    validation = hd.validate(candidates, fields, seed=seed, confirm=False)
    validation.save(folder / f"validation_{seed}.json")
    if validation.best is None:
        return [seed, validation.verdict, *[""] * 6, "**no**"]
    validation.best.save(path := folder / f"model_{seed}.json")
    run = hd.simulate(path, fields, duration=LAST.stop, interval=5).compute()
    if run.attrs["outcome"] != "finished":
        return [seed, run.attrs["reason"], *[""] * 6, "**no**"]
    late, last, lowest = pattern(run, LATE), pattern(run, LAST), lowest_density(run)
    met = lowest > 0 and (np.abs(late / reference - 1) <= LIMITS).all()
    shifts = validation.calibration.shifts if validation.calibration else ()
    largest = max((abs(each.errors) for each in shifts), default=0)
    return [
        seed,
        f"{validation.trial.complexity}, {largest:.1f}",
        f"{lowest:.2f}",
        *(
            f"{ours:.3g} ({ours / mean - 1:+.0%})"
            for ours, mean in zip(late, reference, strict=True)
        ),
        departures(last, reference),
        departures(pattern(fields, LATE), reference),
        "yes" if met else "**no**",
    ]


def departures(values, reference):
    return ", ".join(f"{each:+.0%}" for each in values / reference - 1)


def beyond_the_record(seed):
    """The particles themselves at the end of the models' run."""
    particles = hd.agents.chiral(seed=seed, duration=LAST.stop)
    return pattern(hd.coarse_grain(particles, sigma=SETTINGS["sigma"]), LAST)


def main():
    folder = parser(__doc__).parse_args().keep
    others = [pattern(fields, LATE) for fields in chiral_fields(REFERENCE_SEEDS, folder)]
    reference = np.mean(others, axis=0)
    print("Seeds 6-11: std of ρ {:.3f}, wavelength {:.1f}, rms of |p| {:.3f}\n".format(*reference))
    later = departures(beyond_the_record(REFERENCE_SEEDS[0]), reference)
    print(f"Seed {REFERENCE_SEEDS[0]}'s particles at t = 2250-2500: {later}\n")
    header = [
        "Seed",
        "Terms, largest shift in errors",
        "Least ρ",
        "Std of ρ",
        "Wavelength",
        "Rms of |p|",
    ]
    header += ["The three at t = 2250-2500", "The three in its own particles", "Met"]
    runs = zip(TEST_SEEDS, chiral_fields(TEST_SEEDS, folder), strict=True)
    print_table(header, [row(seed, fields, reference, folder) for seed, fields in runs])


if __name__ == "__main__":
    main()
