"""Numbers as a scenario's file should show them."""


def short(number: float) -> float:
    """Without the last digits' noise, or the sign of a zero."""
    return float(f"{number:.12g}") + 0.0


def powers(power: complex) -> dict[str, float]:
    """Of a solved power, in which what should be 0 is only nearly so."""
    return {"p": short(round(power.real, 12)), "q": short(round(power.imag, 12))}
