"""The case files of the results that several tests audit."""

WAVE = """
equation = "poisson"
load = [{ f = "5 * sin(2 * x + y)" }]
boundary = [{ where = "x > -1", value = "sin(2 * x + y)" }]
"""
STRIP = """
equation = "elasticity"
material = [{ young = 210e3, poisson = 0.3, density = 7.85e-9 }]
load = [{ gravity = [0, 0, -9.81e6] }]
boundary = [{ where = "x < 1e-6", value = [0, 0, 0] }]
quantity = [{ name = "volume", type = "integral", direction = [0, 0, -1] }]
"""
WEIGHT = 7.85e-9 * 9.81e6  # of a unit of volume
