import json

import pytest
from support import shared_file


@pytest.fixture(scope="session")
def answers():
    return json.loads(shared_file("answers.json").read_text())["ergm"]


@pytest.fixture(scope="session")
def further_answers():
    return json.loads(shared_file("answers.json").read_text())["ergm_beyond_one_mode"]["fits"]
