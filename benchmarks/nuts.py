"""The peer: NumPyro's NUTS on the same posterior.

It gets every help that carries over: W integrated out, hierarchical centring, orthonormal random
columns, and our start values.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from arviz_stats.base import array_stats
from numpyro.infer import init_to_value
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

from pybequt.api import specify
from pybequt.design import quadrature
from pybequt.engines.jags.engine import JagsEngine
from pybequt.fitting import design_for
from pybequt.model import model as description
from pybequt.preliminary import approximate
from pybequt.priors.resolve import resolve_priors
from pybequt.support.arrays import orthonormaliser

numpyro.enable_x64()


def centring(design, name):
    """For each subject, the effects that stand in for each fixed column, where some do."""
    rows, n = design.rows[name], len(design.subjects)
    maps = np.zeros((n, rows.random.shape[1], rows.fixed.shape[1]))
    for p, column in enumerate(rows.fixed.T):
        for q, random in enumerate(rows.random.T):
            cross = np.bincount(design.subject, column * random, n)
            ratio = cross / np.maximum(np.bincount(design.subject, random**2, n), 1e-300)
            if np.allclose(column, ratio[design.subject] * random):
                maps[:, q, p] = 1.0 if np.array_equal(column, random) else ratio
                break
    return maps


def covariance_root(name, prior, size):
    """A Cholesky factor of the precision, under `dwish` or, for one effect, `dgamma`."""
    if size == 1:
        precision = numpyro.sample(f"omega_{name}", dist.Gamma(prior.df[0] / 2, prior.scale[0] / 2))
        return jnp.sqrt(precision).reshape(1, 1)
    wishart = dist.WishartCholesky(prior.df[0], rate_matrix=jnp.diag(prior.scale))
    return numpyro.sample(f"omega_{name}", wishart)


def add_events(design, priors, beta, effects):
    survival, prior, gamma = (
        design.survival,
        priors.coefficients["survival"],
        priors.gammas["shape"],
    )
    values = numpyro.sample("population_hazard", dist.Normal(prior.mean, prior.sd).to_event(1))
    shape = numpyro.sample("population_shape", dist.Gamma(gamma.shape, gamma.rate))
    n, marker = len(survival.event), survival.marker
    random = jnp.einsum("itq,iq->it", marker.random.reshape(n, 16, -1), effects)
    current = (marker.fixed @ beta).reshape(n, 16) + random
    risk = (survival.covariates @ values[:-1] + shape * np.log(survival.follow_up))[:, None]
    risk += values[-1] * current
    cumulative = jnp.exp(risk[:, 1:]) @ (
        shape * quadrature.WEIGHTS * quadrature.NODES ** (shape - 1)
    )
    numpyro.factor("events", jnp.sum(survival.event * (jnp.log(shape) + risk[:, 0]) - cumulative))


def build_model(design, priors, maps):
    def model():
        linear = {}
        for name, rows in design.rows.items():
            linear[name] = rows.offset
            if prior := priors.coefficients.get(name):
                normal = dist.Normal(prior.mean, prior.sd).to_event(1)
                beta = numpyro.sample(f"population_{name}", normal)
                linear[name] = linear[name] + rows.fixed @ beta
            elif design.parts[name].kind == "constant":
                gamma = dist.Gamma(priors.gammas["sigma"].shape, priors.gammas["sigma"].rate)
                linear[name] = jnp.log(numpyro.sample("population_sigma", gamma))
            if size := rows.random.shape[1]:
                root = covariance_root(name, priors.covariances[name], size)
                numpyro.deterministic(
                    f"population_covariance_{name}", jnp.linalg.inv(root @ root.T)
                )
                anywhere = dist.ImproperUniform(dist.constraints.real, (), maps[name].shape[:2])
                centred = numpyro.sample(f"centred_{name}", anywhere)
                effects = centred @ orthonormaliser(rows.random).T - maps[name] @ beta
                log_determinant = len(effects) * jnp.log(jnp.diag(root)).sum()
                numpyro.factor(name, log_determinant - ((effects @ root) ** 2).sum() / 2)
                linear[name] = linear[name] + (rows.random * effects[design.subject]).sum(axis=1)
                if design.survival:
                    add_events(design, priors, beta, effects)
        z = (design.y - linear["location"]) * jnp.exp(-linear["scale"])
        if "skewness" in linear:
            tau = jax.nn.sigmoid(linear["skewness"])
            density = jnp.log(tau * (1 - tau)) - z * (tau - (z < 0))
        else:
            density = -(z**2) / 2
        numpyro.factor("measurements", jnp.sum(density - linear["scale"]))

    return model


def start_values(design, maps, point):
    """The same dispersed starts as the JAGS chains get."""
    values = {}
    for name, part in design.parts.items():
        coefficients, effects, covariance = part.symbols
        if part.kind == "constant":
            values["population_sigma"] = np.exp(point["xi"][0])
        elif part.kind == "linear":
            values[f"population_{name}"] = point[coefficients]
            centred = point[effects] + maps[name] @ point[coefficients]
            basis = orthonormaliser(design.rows[name].random)
            values[f"centred_{name}"] = np.linalg.solve(basis, centred.T).T
            precision = np.linalg.inv(point[covariance])
            lone = precision.size == 1
            values[f"omega_{name}"] = precision[0, 0] if lone else np.linalg.cholesky(precision)
    if design.survival:
        values["population_hazard"] = np.concatenate([point["gamma"], point["association"]])
        values["population_shape"] = point["shape"][0]
    return {name: jnp.asarray(value) for name, value in values.items()}


def run(case, iterations, seed):
    """The smallest bulk ESS, and the CPU seconds with warm-up but without JAX's compilation."""
    arguments = dict(case.arguments)
    design = design_for(specify(case.model, arguments.pop("formula"), arguments), case.data)
    described = description.build_model(design)
    priors = resolve_priors("bequt", described)
    maps = {name: centring(design, name) for name in design.parts}
    model, warmup = build_model(design, priors, maps), max(150, iterations // 4)
    chains, seconds, compiled = [], 0.0, None
    for chain, point in enumerate(
        JagsEngine(described, priors, approximate(described, priors), "collapsed").starts(3, seed)
    ):
        key, start = (
            jax.random.PRNGKey(3 * seed + chain),
            init_to_value(values=start_values(design, maps, point)),
        )
        about = initialize_model(key, model, init_strategy=start)
        if compiled is None:
            initialise, step = hmc(about.potential_fn, algo="NUTS")

        state = initialise(about.param_info, warmup, rng_key=key)
        if compiled is None:

            def advance(state, _, step=step, read=about.postprocess_fn):
                state = step(state)
                return state, {k: v for k, v in read(state.z).items() if k.startswith("population")}

            scan = jax.jit(
                lambda state, advance=advance: jax.lax.scan(advance, state, length=iterations)[1]
            )
            compiled = scan.lower(state).compile()
        began = time.process_time()
        chains.append(jax.block_until_ready(compiled(state)))
        seconds += time.process_time() - began
    draws = [
        np.stack([np.reshape(c[name], (iterations, -1)) for c in chains]) for name in chains[0]
    ]
    kept = np.moveaxis(np.concatenate(draws, axis=2)[:, warmup:], 2, 0)
    return min(float(array_stats.ess(one, method="bulk")) for one in kept), seconds
