"""A run's energy totals. It imports no NumPy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Energy:
    delivered_kwh: float
    """Taken by the loads."""
    curtailed_kwh: float
    """Available from sun or wind, and not used."""
    shed_kwh: float
    """Wanted by loads that had been supplied, while they were open or on a dead bus."""
    supplied_kwh: dict[str, float]
    """By inverter, generator and source, less what each took."""

    def __str__(self) -> str:
        totals = self.delivered_kwh, self.curtailed_kwh, self.shed_kwh
        delivered, curtailed, shed = (kilowatt_hours(x, max(totals)) for x in totals)
        return f"{delivered} delivered, {curtailed} curtailed, {shed} shed"


def kilowatt_hours(kwh: float, largest: float) -> str:
    """To the decimals that give the largest four digits."""
    decimals = next((k for k in range(6) if abs(largest) >= 10 ** (3 - k)), 6)
    return f"{kwh:z,.{decimals}f} kWh"
