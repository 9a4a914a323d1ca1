"""Models that several tests share, so that each is compiled once."""

import jaxepi as je

SIR = je.models.sir()
INFLOW = je.Model({"inflow": "-> X"}, lambda x, p, t: [p.rate])
RECOVERY = je.Model({"recovery": "I -> R"}, lambda x, p, t: [p.gamma * x.I], infected=["I"])
