"""The sequential Monte Carlo sampler."""

from typing import Any

import attrs

from mcframe.core.kernel import Kernel
from mcframe.core.target import Target
from mcframe.inputs.validation import as_count
from mcframe.kernels.default.discrete import discrete_kernel
from mcframe.samplers.from_prior import as_posterior, engine_for
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.mcmc.sampler import _as_kernel
from mcframe.samplers.smc.engine import SmcEngine


def _as_posterior(given: object) -> Target:
    return as_posterior(given, "SmcSampler")


def _as_particles(particles: int | None) -> int | None:
    return None if particles is None else as_count(particles, "particles", 2)


def _as_steps(steps: int | None) -> int | None:
    return None if steps is None else as_count(steps, "steps", 1)


@attrs.frozen(eq=False)
class SmcSampler(Pipeline):
    """Particles moved from the prior to the posterior, through prior × likelihood^β.

    Each stage raises β, weighs the particles, resamples them systematically and moves them (Del
    Moral, Doucet and Jasra 2006). A pilot population chooses the β's, and tunes the kernel and the
    number of steps for each. It is then discarded, and independent replicates follow its plan, so
    each one's estimate of the evidence Z is unbiased, and their scatter gives every error bar.

    The trace has a row for each replicate, whose weights all equal its estimate of Z.
    `trace.estimates["log_evidence"]` is log Z, and `trace.info` has the plan.

    Args:
        posterior: A `Posterior`, a PyMC or NumPyro model, or any other target that offers a prior
            which can be drawn from.
        kernel: A kernel or its name. By default, moves about a mixture that is fitted to the
            particles; on a space with integers, that space's default.
        particles: In each replicate. By default the first draws are split into 10 to 32
            replicates, or into more of about 2,000 particles.
        steps: Of the kernel at each stage. By default, until the particles forget where they were.
    """

    posterior: Target = attrs.field(converter=_as_posterior)
    kernel: Kernel | None = attrs.field(default=None, converter=_as_kernel)
    particles: int | None = attrs.field(default=None, kw_only=True, converter=_as_particles)
    steps: int | None = attrs.field(default=None, kw_only=True, converter=_as_steps)

    def make_engine(self, context: Context) -> Engine[Any]:
        # A replicate is unbiased under any plan, so those of two plans can be pooled.
        particles = context.earlier.shape[1] if context.earlier else self.particles

        def build(posterior: Target) -> SmcEngine:
            space, evaluator = posterior.space, context.evaluator(posterior)
            kernel = self.kernel or (None if space.continuous else discrete_kernel(space))
            return SmcEngine(evaluator, kernel, context, particles=particles, steps=self.steps)

        return engine_for(self.posterior, build, may_use_gradient=self.kernel is not None)
