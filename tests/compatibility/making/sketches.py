"""Every kind of sketch, from empty to full, in both stored forms."""

from base64 import b64encode

from beam_moments.transforms import sketches
from tests.compatibility.inputs import compacted_log, stream
from tests.compatibility.releases import SECOND, since

SMALL = {
    "AdaptiveSample": {"capacity": 32},
    "AmsSampler": {"order": 2, "copies": 16, "groups": 3},
    "CountSketch": {"width": 16, "groups": 3},
    "HitRate": {"registers": 64},
    "HyperLogLog": {"registers": 64},
    "Kmv": {"k": 32},
    "Morris": {"copies": 16},
    "NonZero": {"rows": 64},
    "Pcsa": {"rows": 64},
    "Profile": {"sample": 32, "heavy": 16},
    "StableSketch": {"p": 1.0, "copies": 32},
    "TrailingZeros": {"groups": 15},
    "TugOfWar": {"copies": 16, "groups": 3},
}


def kinds():
    """Those of SMALL that this release has."""
    return {name: small for name, small in SMALL.items() if name in sketches.__all__}


def make(release, large):
    made = {"LiveKeys": _live_keys(large)} if since(SECOND, release) else {}
    for name, small in kinds().items():
        # A Profile with a few more keys than its sample still holds them all in its snapshot.
        over, full = (10_000, 80_000) if large else (40, 1000)
        if large and name == "StableSketch":
            full = 20_000
        cases = [(0, None, {}), (3, None, {}), (full, None, {}), (full, 2.5, {"seed": 7})]
        made[name] = []
        for distinct, weight, seed in cases + [(over, None, {})] * (name == "Profile"):
            parameters = ({} if large else small) | seed
            sketch, keys = getattr(sketches, name)(**parameters), stream(distinct)
            weight = weight if weight is None or sketch.fractions else 2
            sketch.update(keys, weight and [weight] * len(keys))
            made[name].append(
                {
                    "parameters": sketch.parameters | seed,
                    "distinct": distinct,
                    "weight": weight,
                    "value": getattr(sketch.estimate(), "value", None),
                    "forms": _forms(sketch),
                }
            )
    return made


def _live_keys(large):
    made = []
    for distinct in (0, 6, 80_000 if large else 1000):
        sketch = sketches.LiveKeys(**({} if large else {"k": 32}))
        sketch.update(*compacted_log(distinct))
        made.append(
            {"parameters": sketch.parameters, "distinct": distinct, "forms": _forms(sketch)}
        )
    return made


def _forms(sketch):
    forms = dict.fromkeys([sketch.to_bytes(), sketch.snapshot()])
    return [b64encode(form).decode() for form in forms]
