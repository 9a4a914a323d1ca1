"""Germany in 15 age groups: survey data if it lies beside the checkout, or else made-up figures.

The data are the contacts of Mossong et al. (2008) and the population of 2011, both as in the R
package hhh4contacts. They are not part of this project.
"""

from pathlib import Path

import numpy as np

_FOLDER = Path(__file__).parents[3] / "shared" / "data" / "polymod"
_CONTACTS = _FOLDER / "germany_contacts_mossong.csv"
_POPULATION = _FOLDER / "germany_population_2011.csv"
_HAS_DATA = _CONTACTS.is_file() and _POPULATION.is_file()
_GROUPS = 15

SOURCE = "POLYMOD contacts" if _HAS_DATA else "made-up contacts"


def contact_matrix() -> np.ndarray:
    """Entry [i, j] is the daily contacts of one person of group i with group j."""
    if _HAS_DATA:
        return np.loadtxt(_CONTACTS, delimiter=",", skiprows=1, usecols=range(1, _GROUPS + 1))
    age = np.arange(_GROUPS)
    return 0.3 + 1.7 * 0.4 ** np.abs(age[:, None] - age)


def population() -> np.ndarray:
    """The size of each group, about 82 million in all."""
    if _HAS_DATA:
        return np.loadtxt(_POPULATION, delimiter=",", skiprows=1, usecols=1)
    return np.full(_GROUPS, 82e6 // _GROUPS)
