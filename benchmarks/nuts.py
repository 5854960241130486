"""The peer: NumPyro's NUTS on the same posterior.

It gets every help that carries over: W integrated out, hierarchical centring, orthonormal random
columns, and our start values. Its effects are either all centred or all non-centred.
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

from benchmarks.nuts_measurements import log_likelihood
from pybequt.api import specify
from pybequt.design import quadrature
from pybequt.engines.numba.engine import NumbaEngine
from pybequt.fitting import design_for
from pybequt.model import model as description
from pybequt.preliminary import approximate
from pybequt.priors.resolve import resolve_priors
from pybequt.support.arrays import orthonormaliser

numpyro.enable_x64()


def centring(design, name):
    """For each subject, the effects that stand in for each fixed column, where some do."""
    rows = design.rows[name]
    n = len(design.subjects)
    maps = np.zeros((n, rows.random.shape[1], rows.fixed.shape[1]))
    for p, column in enumerate(rows.fixed.T):
        for q, random in enumerate(rows.random.T):
            cross = np.bincount(design.subject, column * random, n)
            ratio = cross / np.maximum(np.bincount(design.subject, random**2, n), 1e-300)
            if np.allclose(column, ratio[design.subject] * random):
                maps[:, q, p] = 1.0 if np.array_equal(column, random) else ratio
                break
    return maps


def precision_root(name, prior):
    """A Cholesky factor of the precision, under `dwish` or, for one effect, `dgamma`."""
    if len(prior.df) == 1:
        precision = numpyro.sample(f"omega_{name}", dist.Gamma(prior.df[0] / 2, prior.scale[0] / 2))
        return jnp.sqrt(precision).reshape(1, 1)
    wishart = dist.WishartCholesky(prior.df[0], rate_matrix=jnp.diag(prior.scale))
    return numpyro.sample(f"omega_{name}", wishart)


def add_events(survival, priors, coefficients, effects):
    """Of one cause with a Weibull baseline."""
    prior = priors.coefficients["survival"]
    gamma = priors.gammas["shape"]
    n = len(survival.event)
    values = numpyro.sample("population_hazard", dist.Normal(prior.mean, prior.sd).to_event(1))
    shape = numpyro.sample("population_shape", dist.Gamma(gamma.shape, gamma.rate))
    count = survival.covariates.shape[1]
    times = quadrature.hazard_times(survival.entry, survival.follow_up)
    risk = (survival.covariates @ values[:count])[:, None] + shape * np.log(times)
    for k, feature in enumerate(survival.features, count):
        part, rows = feature.part, feature.rows
        random = jnp.einsum("itq,iq->it", rows.random.reshape(n, 16, -1), effects[part])
        risk += values[k] * ((rows.fixed @ coefficients[part]).reshape(n, 16) + random)
    late = quadrature.late_weights(survival.entry, survival.follow_up)
    weights = np.where(late > 0, late, quadrature.WEIGHTS / quadrature.NODES)
    cumulative = shape * (jnp.exp(risk[:, 1:]) * weights).sum(axis=1)
    numpyro.factor("events", jnp.sum(survival.event * (jnp.log(shape) + risk[:, 0]) - cumulative))


class Effects:
    """One block's effects, as NUTS moves them."""

    def __init__(self, design, block, prior, centred):
        self.design = design.seen_from(block.factor)
        self.block = block
        self.prior = prior
        self.centred = centred
        self.basis = block.matrix(
            {n: orthonormaliser(self.design.rows[n].random) for n in block.parts}
        )
        self.maps = {name: centring(self.design, name) * (not block.suffix) for name in block.parts}

    def sample(self, coefficients):
        key = self.block.key
        shape = (len(self.block.levels), self.block.size)
        root = precision_root(key, self.prior)
        numpyro.deterministic(f"population_covariance_{key}", jnp.linalg.inv(root @ root.T))
        if self.centred:
            anywhere = dist.ImproperUniform(dist.constraints.real, (), shape)
            effects = numpyro.sample(key, anywhere) @ self.basis.T
            for name, places in self.block.places.items():
                effects = effects.at[:, places].add(-self.maps[name] @ coefficients[name])
            log_determinant = len(effects) * jnp.log(jnp.diag(root)).sum()
            numpyro.factor(f"prior_{key}", log_determinant - ((effects @ root) ** 2).sum() / 2)
        else:
            standard = numpyro.sample(key, dist.Normal().expand(shape).to_event(2))
            effects = standard @ jnp.linalg.inv(root)
        return {name: effects[:, places] for name, places in self.block.places.items()}

    def start(self, point):
        block = self.block
        precision = np.linalg.inv(self.block.covariance(point))
        root = np.linalg.cholesky(precision)
        effects = block.effects(point)
        if self.centred:
            symbols = {name: part.predictor.coefficients for name, part in block.parts.items()}
            shift = block.stacked({n: self.maps[n] @ point[symbols[n]] for n in block.parts})
            value = np.linalg.solve(self.basis, (effects + shift).T).T
        else:
            value = effects @ root
        return {
            block.key: value,
            f"omega_{block.key}": precision[0, 0] if block.size == 1 else root,
        }


def build_model(design, priors, blocks):
    def model():
        linear = {}
        coefficients = {}
        of_subject = {}
        for name, rows in design.rows.items():
            linear[name] = rows.offset
            if prior := priors.coefficients.get(name):
                normal = dist.Normal(prior.mean, prior.sd).to_event(1)
                coefficients[name] = numpyro.sample(f"population_{name}", normal)
                linear[name] = linear[name] + rows.fixed @ coefficients[name]
            elif design.parts[name].kind == "constant":
                gamma = dist.Gamma(priors.gammas["sigma"].shape, priors.gammas["sigma"].rate)
                linear[name] = jnp.log(numpyro.sample("population_sigma", gamma))
        for block in blocks:
            effects = block.sample(coefficients)
            of_subject |= {} if block.block.suffix else effects
            for name, values in effects.items():
                linear[name] += (block.design.rows[name].random * values[block.design.subject]).sum(
                    axis=1
                )
        if design.survival:
            add_events(design.survival, priors, coefficients, of_subject)
        numpyro.factor("measurements", log_likelihood(design, priors, linear))

    return model


def start_values(design, blocks, point):
    """The same dispersed starts as our chains get."""
    values = {}
    for name, part in design.parts.items():
        if part.kind == "constant":
            values["population_sigma"] = np.exp(point["xi"][0])
        elif part.kind == "linear":
            values[f"population_{name}"] = point[part.predictor.coefficients]
    for block in blocks:
        values |= block.start(point)
    if "nu" in point:
        values["population_inverse_nu"] = 1 / point["nu"][0]
    values |= {f"population_{n}": point[n][0] for n in ("ar_range", "ar_nugget") if n in point}
    if design.survival:
        values["population_hazard"] = np.concatenate([point["gamma"], point["association"]])
        values["population_shape"] = point["shape"][0]
    return {name: jnp.asarray(value) for name, value in values.items()}


def run(case, iterations, seed, centred):
    """The smallest bulk ESS, and the CPU seconds with warm-up but without JAX's compilation."""
    arguments = dict(case.arguments)
    design = design_for(specify(case.model, arguments.pop("formula"), arguments), case.data)
    described = description.build_model(design)
    priors = resolve_priors("bequt", described)
    blocks = [Effects(design, b, priors.covariances[b.key], centred) for b in described.blocks]
    model = build_model(design, priors, blocks)
    warmup = max(150, iterations // 4)
    chains = []
    seconds = 0.0
    compiled = None
    for chain, point in enumerate(
        NumbaEngine(described, priors, approximate(described, priors), "collapsed").starts(3, seed)
    ):
        key = jax.random.PRNGKey(3 * seed + chain)
        start = init_to_value(values=start_values(design, blocks, point))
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
