import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from meshnode.base import times
from meshnode.local import metrics
from meshnode.mesh import peers, sync_point
from meshnode.web import traffic


def scrape(client):
    response = client.get("/metrics")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4"), response.text
    return {
        (sample.name.removeprefix("meshnode_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


def store(node, values, entity="tool-1", user="alice", metric="job_time_ms"):
    made = [metrics.Value(metric, entity, user, node._log.clock(), each) for each in values]
    metrics.add(node._log, made)


def flush(client):
    trio.run(client.site.part(traffic.Traffic).store)


def test_metrics_need_a_token_with_their_scope(node, api, client_of):
    assert api.http.get("/metrics").status_code == 401
    assert client_of(node, scopes=["events"]).get("/metrics").status_code == 403


def test_requests_are_counted_by_the_template_of_their_route(api):
    for path in ("webhooks/one", "webhooks/two", "webhooks", "/nowhere"):
        api.get(path)
    seen, route = scrape(api), "/api/v1/webhooks/{id}"
    assert seen["http_requests_total", "GET", route, "404"] == 2
    assert seen["http_request_duration_seconds_count", "GET", route] == 2
    errors = {key[2]: value for key, value in seen.items() if key[0] == "http_errors_total"}
    assert errors == {route: 2, "unmatched": 1}


def test_a_scrape_has_the_queue_the_operations_and_the_jobs(node, api, clock):
    node.heartbeat.settle()
    node.operations.close(node.operations.start("job:http"))
    clock.now += 6 * times.MINUTE
    jobs = [node.operations.start("job:http") for _ in range(5)]
    node.operations.set_state(jobs[0], "processing")
    node.operations.close(jobs[1])
    node.operations.close(jobs[2], "failed")
    node.heartbeat.emit("/test/now")
    node.memory.learn("Unread", subject="a.py")
    seen = scrape(api)
    assert seen[("heartbeat_queue_depth",)] == 2
    assert seen["operations_open", "job:http"] == 3
    assert (seen["jobs", "queued", "http"], seen["jobs", "processing", "http"]) == (2, 1)
    assert seen["jobs_ended", "completed", "http"] == seen["jobs_ended", "failed", "http"] == 1


def test_sync_lag_is_what_a_peer_lacked_when_last_heard(new_mesh, client_of, clock):
    a, b = new_mesh("a", "b")
    with b._log.reading() as db:
        sighting = peers.Sighting(b._team.node, False, clock(), 0, sync_point.ours(db))
    with a._log.database.writing() as db:
        peers.record(db, [sighting], by_daemon=False)
    api = client_of(a)
    assert scrape(api)["sync_lag_seconds", b.id, "b"] == 0
    for text in "xyz":
        a.memory.learn(text, subject="a.py")
        clock.now += times.MINUTE
    seen = scrape(api)
    assert (seen["sync_lag_commits", b.id, "b"], seen["peer_connected", b.id, "b"]) == (3, 0)
    assert seen["sync_lag_seconds", b.id, "b"] == pytest.approx(180, abs=1)


def test_a_scrape_sums_up_five_minutes_and_names_no_entity_of_others(node, api, clock):
    store(node, [9999])
    clock.now += 6 * times.MINUTE
    store(node, range(200, 0, -1), entity='a "tool"\n')
    store(node, [1000], entity="bobs-tool", user="bob")
    seen = scrape(api)
    figures = [seen[f"job_time_ms_{each}", 'a "tool"\n'] for each in metrics.STATISTICS]
    assert figures == [200, 20100, 100.5, 1, 200, 190, 198]
    assert seen[("all_job_time_ms_count",)] == 201
    assert "bobs-tool" not in str(seen)


def test_values_are_queried_by_entity_and_time(node, api, clock):
    store(node, [1, 2])
    middle = times.format_time(clock())
    store(node, [3, 4, 5])
    store(node, [10], entity="tool-2")
    store(node, [7], metric="input_tokens", user="")
    store(node, [99], user="bob")

    def values(**query):
        return [each["value"] for each in api.read("metrics/job_time_ms", **query)["data"]]

    assert values() == [10, 5, 4, 3, 2, 1]
    assert values(entity="tool-1", since=middle, sortOrder="asc") == [3, 4, 5]
    assert values(until=middle) == [2, 1]
    assert values(limit=4, page=2) == [2, 1]
    by_entity = api.read("metrics/job_time_ms", aggregate=True)["data"]
    assert [(each["entity"], each["avg"]) for each in by_entity] == [("tool-1", 3), ("tool-2", 10)]
    sums = {each["metric"]: each["sum"] for each in api.read("metrics")["data"]}
    assert sums == {"input_tokens": 7, "job_time_ms": 25}
    assert api.get("metrics", since="yesterday").status_code == 422


def test_latencies_are_stored_in_batches_and_probes_store_nothing(node, api):
    version = api.site.version()
    for path in ("/health", "/metrics", "/nowhere"):
        api.get(path)
    api.http.get("/api/v1/webhooks")
    flush(api)
    api.read("webhooks")
    api.read("webhooks")
    assert api.site.version() == version
    flush(api)
    (summary,) = api.read("metrics/request_time_ms", aggregate=True)["data"]
    assert (summary["entity"], summary["count"]) == ("GET /api/v1/webhooks", 2)


def test_only_the_newest_latencies_are_kept(node, api, monkeypatch):
    monkeypatch.setattr(traffic, "MAX_STORED", 3)
    store(node, [1])
    for path in ["operations"] * 2 + ["webhooks"] * 3:
        api.read(path)
    flush(api)
    kept = api.read("metrics/request_time_ms")["data"]
    assert [each["entity"] for each in kept] == ["GET /api/v1/webhooks"] * 3
    assert api.read("metrics/job_time_ms")["pagination"]["total"] == 1
