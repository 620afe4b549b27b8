import pytest

from caretwin_models import breast_clinic, tandem
from toolkit import Twin


def test_the_clinics_loads_are_those_of_table_4_9():
    """The table rounds up from rates that the thesis prints to three decimals."""
    loads = [40 * s.load for s in Twin(breast_clinic()).analyse().stations.values()]
    table = [37.28, 10.62, 19.04, 14.76, 110.39, 2.71, 2.12, 11.06]
    assert loads == pytest.approx(table, rel=0.012)


def test_the_tandems_loads_follow_from_tables_4_1_and_4_2():
    loads = [s.load for s in Twin(tandem()).analyse().stations.values()]
    assert loads == pytest.approx([10 / 4, 10 / 3, 6 / 2])
