"""Runs Optuna, in memory, on one problem of problems.rs.

Arguments: the problem, the variant, its space as JSON, the number of trials, the number of seeds.
Prints JSON: Optuna's version, and for each seed what main.rs calls a Run.
"""

import json
import math
import sys
import time
import warnings

import optuna

EPOCHS = 100
WELLS = [
    (1.0, [10, 3, 17, 3.5, 1.7, 8], [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886]),
    (1.2, [0.05, 10, 17, 0.1, 8, 14], [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991]),
    (3.0, [3, 3.5, 1.7, 10, 17, 8], [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650]),
    (3.2, [17, 8, 0.05, 10, 0.1, 14], [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]),
]


def point(settings, prefix=""):
    return [settings[name] for name in sorted(settings) if name.startswith(f"{prefix}x")]


def branin(x, y):
    valley = y - 5.1 / (4 * math.pi**2) * x * x + 5 / math.pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10


def hartmann(*xs):
    return -sum(
        depth * math.exp(-sum(s * (x - c) ** 2 for s, x, c in zip(steepness, xs, centre)))
        for depth, steepness, centre in WELLS
    )


def rosenbrock(*xs):
    return sum(100 * (y - x * x) ** 2 + (1 - x) ** 2 for x, y in zip(xs, xs[1:]))


def styblinski_tang(*xs):
    return sum((x**4 - 16 * x * x + 5 * x) / 2 for x in xs)


def ackley(*xs):
    squares = sum(x * x for x in xs) / len(xs)
    waves = sum(math.cos(math.tau * x) for x in xs) / len(xs)
    return 20 + math.e - 20 * math.exp(-0.2 * math.sqrt(squares)) - math.exp(waves)


def six_hump_camel(x, y):
    return (4 - 2.1 * x * x + x**4 / 3) * x * x + x * y + (4 * y * y - 4) * y * y


def conditional(settings):
    function, best_exponent = {
        "baseline": (lambda: 1, -3),
        "branin": (branin, -2),
        "camel": (lambda x, y: six_hump_camel(x, y) + 1.2, -4),
        "hartmann": (lambda *xs: hartmann(*xs) + 3.32237, -3),
    }[settings["model"]]
    score = function(*point(settings, f"model.{settings['model']}."))
    yield score + (math.log10(settings["rate"]) - best_exponent) ** 2 / 10


def power_law(settings):
    x, y, z = point(settings)
    for epoch in range(1, EPOCHS + 1):
        yield 0.3 + (x - 0.3) ** 2 + (y - 0.6) ** 2 + (z - 0.5) ** 2 + 1 / math.sqrt(epoch)


def ridge(settings):
    rate, momentum, decay = settings["rate"], settings["momentum"], settings["decay"]
    weights, speeds = [0.0] * 12, [0.0] * 12
    for _ in range(EPOCHS):
        for i in range(settings["features"]):
            variance = 0.5**i
            seen = 1 + 0.1 * math.sin(i + 1) / math.sqrt(variance)
            for _ in range(3):
                slope = variance * (weights[i] - seen) + decay * weights[i]
                speeds[i] = momentum * speeds[i] - rate * slope
                weights[i] = max(-1e6, min(weights[i] + speeds[i], 1e6))
        yield 0.1 + sum(0.5**i * (weight - 1) ** 2 for i, weight in enumerate(weights))


def slow_start(settings):
    x, y, z = point(settings)
    speed = 10 ** (2 * x - 2)
    for epoch in range(1, EPOCHS + 1):
        yield 0.3 + 0.1 * speed + (y - 0.7) ** 2 + (z - 0.2) ** 2 + math.exp(-speed * epoch)


def once(function):
    return lambda settings: [function(*point(settings))]


PROBLEMS = {
    "Branin": once(branin),
    "Hartmann-6": once(hartmann),
    "Rosenbrock-4": once(rosenbrock),
    "Styblinski-Tang-5": once(styblinski_tang),
    "Ackley-6": once(ackley),
    "Conditional": conditional,
    "Power-law": power_law,
    "Ridge": ridge,
    "Slow-start": slow_start,
}
PRUNERS = {
    "TPE, median": optuna.pruners.MedianPruner,
    "TPE, halving": optuna.pruners.SuccessiveHalvingPruner,
}


def suggest(trial, space, prefix=""):
    for name, setting in space.items():
        name = prefix + name
        if setting["type"] == "branch":
            case = trial.suggest_categorical(name, list(setting["cases"]))
            suggest(trial, setting["cases"][case], f"{name}.{case}.")
        else:
            draw = trial.suggest_int if setting["type"] == "int" else trial.suggest_float
            draw(name, setting["low"], setting["high"], log=setting.get("log", False))


def search(scores, variant, space, trials, seed):
    epochs = 0

    def objective(trial):
        nonlocal epochs
        suggest(trial, space)
        for epoch, score in enumerate(scores(trial.params), 1):
            epochs += 1
            if variant in PRUNERS and epoch < EPOCHS:
                trial.report(score, epoch)
                if trial.should_prune():
                    raise optuna.TrialPruned()
        return score

    options = {"multivariate": True, "group": True} if variant == "TPE, group" else {}
    study = optuna.create_study(
        study_name=str(seed),
        sampler=optuna.samplers.TPESampler(seed=seed, **options),
        pruner=PRUNERS.get(variant, optuna.pruners.NopPruner)(),
    )
    start = time.perf_counter()
    study.optimize(objective, n_trials=trials)
    seconds = time.perf_counter() - start
    return dict(best=study.best_value, best_settings=study.best_params, epochs=epochs, seconds=seconds)


optuna.logging.set_verbosity(optuna.logging.ERROR)
warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
problem, variant, space, trials, seeds = sys.argv[1:]
space = json.loads(space)["space"]
runs = [search(PROBLEMS[problem], variant, space, int(trials), seed) for seed in range(int(seeds))]
print(json.dumps([optuna.__version__, runs]))
