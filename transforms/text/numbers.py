"""Numbers as they are shown."""


def number_text(value: float | None) -> str:
    """At most nine characters wide for any count, and every digit where they fit."""
    if value is None:
        return "-"
    if abs(value) >= 1e15:
        return f"{min(max(value, -1e308), 1e308):.2e}".replace("e+", "e")
    for scale, suffix in ((1e12, "T"), (1e9, "G"), (1e7, "M")):
        if abs(value) >= scale:
            return f"{value / (1e6 if suffix == 'M' else scale):#.4g}{suffix}".replace(
                f".{suffix}", suffix
            )
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.3g}"
