"""The `curl` examples in the docs run against a real daemon, and none is refused."""

import pytest

from tests.schema import examples

pytestmark = pytest.mark.schema


@pytest.mark.parametrize("page", examples.SCRIPTS)
def test_the_examples_of_a_page_run_in_order(page, served, node):
    result = examples.run(examples.SCRIPTS[page], served, node)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert result.stdout
