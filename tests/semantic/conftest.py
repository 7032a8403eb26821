def pytest_ignore_collect(config):
    """These tests need the model, so they run only when `-m semantic` asks for them."""
    return config.option.markexpr != "semantic" or None


def pytest_configure(config):
    config.addinivalue_line("markers", "semantic: needs the semantic extra and its model")
