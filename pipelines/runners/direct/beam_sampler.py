"""Changes a default within Beam's state sampler, which no option reaches."""

from apache_beam.runners.worker import statesampler

_SAMPLING_MILLIS = 10


def shorten_sampling() -> None:
    """Makes the sampler wake more often, since a pipeline ends only when it next does."""
    start, usual = statesampler.StateSampler.__init__, statesampler.DEFAULT_SAMPLING_PERIOD_MS
    start.__defaults__ = tuple(_SAMPLING_MILLIS if d == usual else d for d in start.__defaults__)
