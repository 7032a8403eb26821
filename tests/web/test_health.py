from meshnode.base import times
from meshnode.local.status import PLUGIN_PROBLEMS
from meshnode.log.schema import set_fact
from meshnode.mesh import peers, sync_point


def test_the_probes_need_no_token(api):
    for path in ("/health/live", "/health/ready"):
        assert api.http.get(path).json() == {"status": "ok"}
    assert api.http.get("/health").json() == {
        "status": "ok",
        "dependencies": {
            "database": {"status": "ok"},
            "heartbeat": {"status": "ok"},
            "peers": {"status": "ok", "known": 0, "connected": 0},
            "plugins": {"status": "ok", "failed": 0},
        },
    }


def test_lost_peers_and_broken_plugins_degrade_a_node_and_go_unnamed(new_mesh, client_of, clock):
    a, b = new_mesh("a", "laptop")
    with a._log.database.writing() as db:
        sighting = peers.Sighting(b._team.node, False, clock(), 0, sync_point.ours(db))
        peers.record(db, [sighting], by_daemon=False)
        set_fact(db, PLUGIN_PROBLEMS, b"the plugin payroll did not load")
    response = client_of(a).http.get("/health")
    assert (response.status_code, response.json()["status"]) == (200, "degraded")
    found = response.json()["dependencies"]
    assert found["peers"] == {"status": "degraded", "known": 1, "connected": 0}
    assert found["plugins"] == {"status": "degraded", "failed": 1}


def test_the_heartbeat_is_degraded_only_while_work_waits_for_long(node, api, clock):
    def after_a_minute():
        clock.now += times.MINUTE
        return api.http.get("/health").json()["dependencies"]["heartbeat"]["status"]

    node.heartbeat.settle()
    assert [after_a_minute(), after_a_minute()] == ["ok", "ok"]
    node.memory.learn("Work", subject="a.py")
    assert [after_a_minute(), after_a_minute()] == ["ok", "degraded"]
    node.heartbeat.settle()
    assert after_a_minute() == "ok"


def test_without_its_database_a_node_is_alive_but_not_ready(node, api):
    api.site.reader.node.close()
    responses = [api.http.get(path) for path in ("/health/live", "/health/ready", "/health")]
    assert [each.status_code for each in responses] == [200, 503, 503]
    assert responses[2].json()["dependencies"] == {"database": {"status": "down"}}
    assert all(str(node.path) not in each.text for each in responses)
