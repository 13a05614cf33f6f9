"""`SwitchingGLM` against dynamax's EM, and against NUTS with the states summed out."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import init_to_value

import neuropyro
from neuropyro.models import Linear, SwitchingGLM

from . import nuts
from .measure import isolated, mixing, show, timed
from .switching_mice import choices

_NEAR, _MOST_STEPS, _MOST_STARTS = 1.0, 600, 20  # nats from the optimum; and dynamax's iterations a start, and starts
WEIGHT = dist.Normal(0.0, 2.0)


def problem(name: str, scale: int) -> tuple[SwitchingGLM, dict[str, Any]]:
    """Each is one sequence, since dynamax takes no trials of unequal length."""
    if name == "mice":
        data = {entry: np.concatenate([rows] * scale) for entry, rows in choices()[0].items() if entry != "trial"}
        return SwitchingGLM(3, {"x": Linear()}, "bernoulli"), data
    rng, model = np.random.default_rng(0), SwitchingGLM(6, dt=0.05)
    log_rates = np.log(8) + rng.normal(0, 0.7, 40) + rng.normal(0, 0.4, (6, 40))
    params = {"intercept": log_rates, "transition": 0.95 * np.eye(6) + 0.05 * rng.dirichlet(np.ones(6), 6)}
    drawn = neuropyro.simulate(model, {"response": np.full((20_000 * scale, 40), np.nan)}, params=params)
    return model, {"response": drawn["response"]}


def our_fit(name: str, scale: int, relax: str = "auto") -> dict[str, Any]:
    model, data = problem(name, scale)
    cold, warm = (timed(lambda: neuropyro.fit(model, data, relax=relax, progress=False)) for _ in range(2))
    row = {"seconds": warm.seconds, "first_call_s": cold.seconds, "log_likelihood": warm.result.log_likelihood}
    return {"method": f"neuropyro, relax={relax}"} | row


def dynamax_fit(name: str, scale: int, goal: float, adam_steps: int) -> dict[str, Any]:
    """One compiled step, from new starts until the log likelihood first comes near the `goal`."""
    jax.config.update("jax_enable_x64", True)
    import optax
    from dynamax.hidden_markov_model import LogisticRegressionHMM, PoissonHMM
    from sklearn.linear_model import LogisticRegression

    (model, data), rng = problem(name, scale), np.random.default_rng(0)
    size, response, inputs = model.size, jnp.asarray(data["response"], float), data.get("x")
    chain = {"initial_probs": jnp.ones(size) / size, "transition_matrix": 0.05 / size + 0.95 * jnp.eye(size)}
    if inputs is None:
        hmm = PoissonHMM(size, response.shape[1])
    else:
        hmm = LogisticRegressionHMM(
            size, inputs.shape[1], m_step_optimizer=optax.adam(0.02), m_step_num_iters=adam_steps
        )
        plain, inputs = LogisticRegression().fit(inputs, data["response"]), jnp.asarray(inputs)

    def start() -> Any:
        """About the fit with one state."""
        if inputs is None:
            rates = np.mean(data["response"], axis=0) * np.exp(rng.normal(0, 0.2, (size, response.shape[1])))
            return hmm.initialize(emission_rates=jnp.asarray(rates), **chain)
        weights, biases = (jnp.asarray(w + rng.normal(0, 0.2, (size, w.size))) for w in (plain.coef_, plain.intercept_))
        return hmm.initialize(emission_weights=weights, emission_biases=biases[:, 0], **chain)

    params, properties = start()

    @jax.jit
    def step(params: Any, state: Any, response: Any, inputs: Any) -> Any:
        stats, log_likelihood = hmm.e_step(params, response, inputs)
        return *hmm.m_step(params, properties, jax.tree.map(lambda own: own[None], stats), state), log_likelihood

    first = hmm.initialize_m_step_state(params, properties)
    compiling = timed(lambda: step(*step(params, first, response, inputs)[:2], response, inputs)).compile_seconds
    began, history, starts = time.perf_counter(), [-np.inf], 0
    while history[-1] < goal - _NEAR and starts < _MOST_STARTS:
        params, state, history, starts = start()[0], first, [-np.inf] * 10, starts + 1
        while len(history) < _MOST_STEPS and history[-1] < goal - _NEAR and not history[-1] < history[-10] + 0.02:
            params, state, log_likelihood = step(params, state, response, inputs)
            history.append(float(log_likelihood))
    seconds, method = time.perf_counter() - began, "dynamax" + f", {adam_steps} Adam steps" * (inputs is not None)
    row = {"seconds": seconds, "first_call_s": seconds + compiling, "log_likelihood": history[-1], "starts": starts}
    return {"method": method} | row


def simulated_choices(length: int) -> tuple[SwitchingGLM, dict[str, Any]]:
    """One attentive state and two biased ones, as Ashwood et al. (2022) found in mice."""
    model = SwitchingGLM(3, {"x": Linear(prior=WEIGHT)}, "bernoulli", intercept=WEIGHT)
    x = np.random.default_rng(0).normal(size=(length, 3))
    params = {
        "x": np.array([[3.0, 0.1, 0.0], [0.8, 0.5, 0.2], [0.8, 0.3, -0.3]]),
        "intercept": np.array([0.0, -1.5, 1.5]),
    }
    drawn = neuropyro.simulate(model, {"x": x}, params=params | {"transition": 0.01 + 0.97 * np.eye(3)})
    return model, {"x": x, "response": drawn["response"]}


def simulated_population(length: int) -> tuple[SwitchingGLM, dict[str, Any]]:
    """Twenty neurons, whose rates differ by about 40% between three states."""
    rng, model = np.random.default_rng(0), SwitchingGLM(3, intercept=WEIGHT)
    log_means = np.log(0.4) + rng.normal(0, 0.7, 20) + rng.normal(0, 0.4, (3, 20))
    params = {"intercept": log_means, "transition": 0.01 + 0.97 * np.eye(3)}
    drawn = neuropyro.simulate(model, {"response": np.full((length, 20), np.nan)}, params=params)
    return model, {"response": drawn["response"]}


def our_draws(simulated: Callable[[int], Any], length: int, draws: int) -> dict[str, Any]:
    model, data = simulated(length)
    options: Any = {"chains": 2, "draws": draws, "progress": False, "diagnose": False}
    cold, warm = (timed(lambda: neuropyro.sample(model, data, log_likelihood=False, **options)) for _ in range(2))
    row = {"sampler": "neuropyro", "seconds": warm.seconds, "compile_s": cold.seconds - warm.seconds}
    mode = neuropyro.fit(model, data, progress=False).params
    return row | mixing({name: warm.result["posterior"][name].values for name in mode}) | {"data": (data, mode)}


def nuts_draws(sampler: str, dense: bool, data: dict[str, Any], mode: dict[str, Any], draws: int) -> dict[str, Any]:
    """It is handed the mode, so its chains keep one numbering of the states. The forward pass is in scaled weights."""
    nuts.set_up(2)
    response = np.asarray(data["response"], float)

    def program() -> None:
        moves = numpyro.sample("transition", dist.Dirichlet(1.1 + 2 * jnp.eye(3)).to_event(1))
        initial = numpyro.sample("initial", dist.Dirichlet(jnp.full(3, 2.0)))
        intercept = numpyro.sample("intercept", WEIGHT.expand(mode["intercept"].shape).to_event())
        if "x" in data:
            weights = numpyro.sample("x", WEIGHT.expand(mode["x"].shape).to_event())
            chances = jax.nn.sigmoid((2 * response[:, None] - 1) * (intercept + data["x"] @ weights.T))
        else:
            chances = jnp.exp(response @ intercept.T - jnp.exp(intercept).sum(axis=1))

        def step(before: Any, chance: Any) -> Any:
            total = before @ chance
            return (before * chance / total) @ moves, total

        numpyro.factor("response", jnp.log(jax.lax.scan(step, initial, chances)[1]).sum())

    options: Any = {"draws": draws, "warmup": draws, "chains": 2, "dense": dense, "start": init_to_value(values=mode)}
    row, found = nuts.sample(sampler, program, **options)
    return row | mixing({name: found[name] for name in mode})


def fits(name: str, scale: int, adam_steps: tuple[int, ...]) -> None:
    ours = isolated(our_fit, name, scale)
    rows = [ours, isolated(our_fit, name, scale, "rem2")]
    rows += [isolated(dynamax_fit, name, scale, ours["log_likelihood"], steps) for steps in adam_steps]
    ratios = [
        {"warm": row["seconds"] / ours["seconds"], "cold": row["first_call_s"] / ours["first_call_s"]} for row in rows
    ]
    show(f"To within {_NEAR:g} nat of the optimum: {name} × {scale}", map(dict.__or__, rows, ratios))


def samplers(simulated: Callable[[int], Any], length: int, draws: int, peers: list[tuple[str, bool]]) -> None:
    ours = isolated(our_draws, simulated, length, draws)
    data, mode = ours.pop("data")
    rows = [ours, *(isolated(nuts_draws, *peer, data, mode, draws) for peer in peers)]
    rates = np.array([[row["ess"] / (row["seconds"] + cold * row["compile_s"]) for cold in (0, 1)] for row in rows])
    ratios = [dict(zip(("warm", "cold"), rates[0] / own, strict=True)) for own in rates]
    show(f"Sampling three states: {simulated.__name__} of {length:,} rows", map(dict.__or__, rows, ratios))


def run(quick: bool) -> None:
    peers = [(sampler, dense) for sampler in nuts.SAMPLERS for dense in (False, True)]
    for scale in (1,) if quick else (1, 10):
        fits("population", scale, (0,))
        if not quick:
            fits("mice", scale, (1, 3, 10, 50))
        for simulated in (simulated_choices, simulated_population):
            samplers(simulated, *((500, 50, peers[:1]) if quick else (3000 * scale, 1000, peers)))
