"""The receivers' queues as Prometheus metrics. A receiver is labelled by where it was given."""

from collections.abc import Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from beam_moments.pipelines.notify.dispatch import QueueState

_FAMILIES = (
    (GaugeMetricFamily, "waiting", "Notices that are not yet delivered"),
    (GaugeMetricFamily, "stuck_seconds", "How long the oldest waiting notice has been due"),
    (CounterMetricFamily, "delivered", "Notices that the receiver has accepted"),
    (CounterMetricFamily, "dropped", "Notices that were refused, or found the queue full"),
)


def families(queues: Sequence[QueueState]) -> list[Metric]:
    found: list[Metric] = []
    for kind, name, meaning in _FAMILIES if queues else ():
        family = kind(f"beam_moments_notices_{name}", meaning, labels=["receiver"])
        for queue in queues:
            family.add_metric([queue.label], getattr(queue, name))
        found.append(family)
    return found
