"""Facts about carbon that the models share."""

CARBON_MOLAR_MASS = 0.012011  # kg mol-1
PETAGRAM = 1e12  # kg

PREINDUSTRIAL_CO2 = 278.0  # ppm; chosen
PRESENT_CO2 = 406.4  # ppm at the start of 2018: midway between NOAA's global means for 2017 and 2018

# The ocean and the land start as if the excess of CO₂ had always grown as exp(t / RISE_TIME). A linear model's excess
# x then grows alike, so dx/dt = x / RISE_TIME: one backward Euler step of this length from the preindustrial balance.
RISE_TIME = 54 * 365 * 86400.0  # s; NOAA's 128 ppm of excess in 2018, over its rise of 2.4 ppm a year
