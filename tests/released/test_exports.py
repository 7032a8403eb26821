"""Users can import, and so annotate, whatever the public API hands them."""

from tests.released.versions import TODAY


def unexported(plant=""):
    program = f"""{plant}
from tests.released import python_api, surface
surface.stand_in_for_the_postgres_extra()
for each in python_api.unexported():
    print(each)
"""
    return TODAY.python("-c", program).splitlines()


def test_every_name_in_an_all_can_be_imported_and_every_class_that_is_returned_is_in_one():
    assert unexported() == []


def test_a_missing_export_is_reported():
    plant = """
import meshnode
meshnode.__all__.remove("Network")
meshnode.__all__.remove("Verification")
meshnode.__all__.append("Nothing")
"""
    assert unexported(plant) == [
        "meshnode lists Nothing, but does not have it",
        "meshnode.Node.network returns Network, which no package exports",
        "meshnode.Node.verify returns Verification, which no package exports",
    ]
