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


def percent(share: float) -> str:
    """Formats a share as a percentage, never rounding it to 0% or to 100%."""
    if 0 < share < 0.001 or 0.995 <= share < 1:
        return "<0.1%" if share < 0.5 else ">99%"
    return f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def size_text(size: float) -> str:
    """Formats a number of bytes to three digits, as in 486 kB."""
    for power, unit in ((4, "TB"), (3, "GB"), (2, "MB"), (1, "kB")):
        if size >= 0.9995 * 1000**power:
            return f"{size / 1000**power:.3g} {unit}"
    return f"{size:.0f} B"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
