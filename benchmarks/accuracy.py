"""How near each rule comes to the best λ, and what each basis costs and gives."""

from harness import box_problem, grid, in_turns, letter, letters, timed

import numpy as np

import fxpod

SOURCES = {
    "letter": letter("Z"),
    "disc": fxpod.sources.disc((0.35, 0.6), 0.12),
    "box": fxpod.sources.box([[0.2, 0.25], [0.7, 0.5]]),
    "bump": lambda x: np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
    "wave": lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]),
    "ramp": lambda x: 1 + x[0],
    "saddle": lambda x: np.cos(3 * x[0]) * np.exp(x[1]),
}
LEVELS = (0.001, 0.01, 0.1)
LAMS = 10 ** np.arange(-15, -2, 0.25)


def rules_against_best(rules: tuple, levels: tuple = LEVELS, seed: int = 0) -> dict:
    """For each rule, the pairs (its error, the best λ's error) over all problems."""
    coarse, fine, random = box_problem(32), box_problem(128), np.random.default_rng(seed)
    norms = {name: fxpod.ErrorNorms(coarse, source) for name, source in SOURCES.items()}
    states = {name: fine.solve(source) for name, source in SOURCES.items()}
    pairs = {rule: [] for rule in rules}
    for sensors in (grid(5), random.uniform(0.02, 0.98, (100, 2)), grid(30), grid(100)):
        model, probes = fxpod.build(coarse, sensors), fine._schedule(sensors, None).sensors
        for name, state in states.items():
            clean = probes.read(state.x.array[None])[0]
            for level in levels:
                readings = clean + level * np.sqrt(np.mean(clean**2)) * random.normal(
                    size=len(clean)
                )
                errors = [
                    norms[name].l2(model.invert(readings, lam=lam, check=False))
                    for lam in (*rules, *LAMS)
                ]
                for rule, error in zip(rules, errors, strict=False):
                    pairs[rule].append((error, min(errors)))
    return {rule: np.transpose(found) for rule, found in pairs.items()}


def bases() -> None:
    coarse, fine, sensors = box_problem(32), box_problem(128), grid(100)
    names, random = "ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.random.default_rng(0)
    frames = [
        fine.observe(letter(name), sensors) + random.normal(0, 1e-3, (100, 10**4)) for name in names
    ]
    norms = [fxpod.ErrorNorms(coarse, letter(name)) for name in names]
    for basis in ("pod", "adjoint", "sources", "hybrid"):
        build, model = timed(
            lambda basis=basis: fxpod.build(coarse, sensors, letters(), basis=basis)
        )
        batches = [model.invert_many(draws) for draws in frames]
        errors = [
            np.mean([norm.l2(each) for each in batch[:10]])
            for norm, batch in zip(norms, batches, strict=True)
        ]
        flagged = [batch.adequate.count(False) for batch in batches]
        (invert,) = in_turns([lambda model=model: model.invert(frames[0][0])], 20)
        print(
            f"{basis:8}{model.modes:4} modes  build {build:.1f} s  invert {1e3 * invert:.1f} ms  "
            f"error A–O {np.mean(errors[:15]):.2f}, P–Z {np.mean(errors[15:]):.2f}  "
            f"flagged A–O {np.mean(flagged[:15]):.1f}%, P–Z {np.mean(flagged[15:]):.1f}%"
        )


if __name__ == "__main__":
    for label, levels in (("noisy", LEVELS), ("clean", (0,))):
        for rule, (error, best) in rules_against_best(("auto", "gcv", "evidence"), levels).items():
            print(
                f"{label} {rule:9}{len(error)} problems: "
                f"median {np.median(error / best):.3f}× the best, "
                f"at worst {np.max(error - best):.2f} above it"
            )
    bases()
