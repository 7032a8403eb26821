def test_an_instance_is_deleted_only_once_it_has_ended(cli, node, monkeypatch, pytestconfig):
    monkeypatch.setenv("MESHNODE_PLUGINS", str(pytestconfig.rootpath / "examples" / "release.py"))

    def workflow(verb):
        return cli("--dir", node.path, "workflow", verb, "release", "1.2.0")

    workflow("start")
    assert "cancel it first" in workflow("delete").stderr
    workflow("cancel")
    assert workflow("delete").exit_code == 0
    assert node.workflows.list() == []
    assert "has no instance '1.2.0'" in workflow("show").stderr
    assert workflow("show").stderr == workflow("delete").stderr
