import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def uscrime(shared_data):
    raw = pd.read_csv(shared_data / "uscrime.csv")
    return np.log(raw.assign(So=1)).assign(So=raw["So"])
