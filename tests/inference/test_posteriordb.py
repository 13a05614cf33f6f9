import pytest

from experiments.posteriordb import PROBLEMS, against_reference


@pytest.mark.filterwarnings("ignore::neuropyro.NeuropyroWarning")  # the z-scores allow for a low ESS
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long
def test_users_functions_match_the_reference_posteriors(name, dataset):
    table = against_reference(name, dataset("posteriordb"), draws=500)
    assert table[["mean_z", "variance_z"]].abs().to_numpy().max() < 4.5, table
