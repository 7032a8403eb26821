"""Processes on one node, against a real local service."""

import pytest

from meshnode import ConflictError, InputError, Node, NotFoundError
from meshnode.base import times
from meshnode.feed import notices
from meshnode.team.users import Trace, tracing
from tests.support.services import STALL, Answer, HttpService, echo
from tests.support.tooling import SECRET, bodies, call, equip, http_tool, process, settle


@pytest.fixture
def service():
    with HttpService(lambda request: Answer(request.json)) as started:
        yield started


@pytest.fixture
def tools(node, service):
    return equip(node, service).tools


@pytest.fixture
def tool(tools, service):
    return http_tool(tools, service)


@pytest.fixture
def finish(node, clock):
    """Lets every back-off pass, and returns the run as it then is."""

    def finish(run):
        for seconds in (0, 1, 2):
            settle(node, clock=clock, seconds=seconds)
        return node.tools.runs.get(run["id"])

    return finish


def statuses(run):
    return {job["stepId"]: job["status"] for job in run["steps"]}


def test_steps_wait_for_what_they_depend_on_and_read_its_output(tools, tool, service, finish):
    made = process(
        tools,
        call("sum", tool, dependsOn=["b", "a"], inputs={"n": "{{ steps.first.n + steps.b.n }}"}),
        call("a", tool, inputs={"n": "{{ input.n }}"}, output={"variable": "first"}),
        call("b", tool, dependsOn=["a"], inputs={"n": "{{ steps.first.n * 10 }}"}),
        output={"text": "{{ input.who }} has {{ steps.sum.n }}"},
    )
    run = finish(tools.runs.start(made, {"n": 2, "who": "{{ input.n }}"}))
    assert (run["status"], run["result"]) == ("completed", {"text": "{{ input.n }} has 22"})
    assert bodies(service) == [{"n": 2}, {"n": 20}, {"n": 22}]
    assert service.requests[0].headers["authorization"] == f"Bearer {SECRET}"


def test_a_false_condition_makes_no_job_and_the_step_is_null(node, tools, tool, service, finish):
    made = process(
        tools,
        call("maybe", tool, execution={"condition": "input.n > 5"}),
        call("last", tool, dependsOn=["maybe"], inputs={"got": "{{ steps.maybe.n }}"}),
    )
    run = finish(tools.runs.start(made, {"n": 1}))
    assert statuses(run) == {"maybe": "skipped", "last": "completed"}
    assert bodies(service) == [{"got": None}]
    assert [each.verb for each in node.operations.list()].count("job:http") == 1


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([{"id": "a", "dependsOn": ["b"]}, {"id": "b", "dependsOn": ["a"]}], "form a cycle"),
        ([{"id": "a", "dependsOn": ["z"]}], "depends on z"),
        ([{"id": "a"}, {"id": "a"}], "two steps have the id a"),
        ([{"id": "a"}, {"id": "b", "inputs": {"x": "{{ steps.a }}"}}], "does not depend on it"),
        ([{"id": "a", "execution": {"condition": "__import__('os')"}}], "__import__"),
        ([{"id": "a", "inputs": {"x": "{{ secrets.key }}"}}], "reads 'secrets'"),
        ([{"id": "a", "toolId": None}], "needs either a toolId"),
        ([{"id": "a", "toolId": "0" * 32}], "you have no tool"),
        ([{"id": "a", "timeout": 3}], "no such field"),
    ],
)
def test_a_process_that_cannot_work_is_refused_when_it_is_saved(tools, tool, steps, cause):
    with pytest.raises(InputError, match=cause):
        process(tools, *({"toolId": tool.id} | each for each in steps))
    assert tools.processes.list() == []


def test_a_transient_failure_gets_three_attempts_then_a_dead_letter_that_can_be_retried(
    node, tools, tool, service, finish
):
    service.script(*[Answer("down", 503)] * 3)
    made = process(tools, call("a", tool, name="Fetch weather"), call("b", tool, dependsOn=["a"]))
    run = finish(tools.runs.start(made, {"n": 1}))
    assert (run["status"], statuses(run)) == ("failed", {"a": "failed", "b": "pending"})
    wanted = {"errorType": "ServiceUnavailable", "retryCount": 2, "step": 1, "toolId": tool.id}
    assert run["error"].items() >= (wanted | {"stepName": "Fetch weather"}).items()
    assert node.operations.get(run["operationId"]).state == "failed"
    assert len({each.headers["idempotency-key"] for each in service.requests}) == 1

    again = finish(tools.runs.retry(run["id"]))
    assert (again["status"], len(service.requests)) == ("completed", 5)
    assert again["operationId"] != run["operationId"]
    assert node.operations.get(again["operationId"]).summary["result"] == {"n": 1}
    with pytest.raises(ConflictError, match="only a failed one"):
        tools.runs.retry(run["id"])


def test_a_refusal_is_not_tried_again(tools, tool, service, finish):
    service.script(Answer("no", 400))
    assert finish(tools.runs.call(tool.id))["error"]["errorType"] == "Rejected"
    assert len(service.requests) == 1


@pytest.mark.parametrize(
    ("answers", "changes", "cause"),
    [
        ([Answer("down", 500)] * 3, {}, "ServiceUnavailable"),
        ([STALL] * 3, {"execution": {"timeout": 0.05}}, "Timeout"),
        ([], {"execution": {"condition": "input.missing"}}, "InvalidExpression"),
        ([Answer("x" * 300_000)], {}, "InvalidOutput"),
    ],
)
def test_an_optional_step_that_fails_is_skipped(
    tools, tool, service, finish, answers, changes, cause
):
    service.script(*answers)
    optional = call("a", tool, output={"required": False}, **changes)
    run = finish(tools.runs.start(process(tools, optional, output={"a": "{{ steps.a }}"})))
    assert (run["status"], run["result"]) == ("completed", {"a": None})
    assert run["steps"][0]["error"]["errorType"] == cause


def test_inputs_and_outputs_are_held_to_their_schemas(tools, service, finish):
    has_n = {"type": "object", "required": ["n"]}
    tool = http_tool(tools, service, inputSchema=has_n, outputSchema={"maxProperties": 1})
    made = process(tools, call("a", tool, inputs="{{ input.pass_on }}"), inputSchema=has_n)
    with pytest.raises(InputError, match="'n' is a required property"):
        tools.runs.start(made, {})
    for passed, cause in (({}, "InvalidInput"), ({"n": 1, "more": 2}, "InvalidOutput")):
        run = finish(tools.runs.start(made, {"n": 1, "pass_on": passed}))
        assert run["error"]["errorType"] == cause
    assert len(service.requests) == 1
    strict = process(tools, call("a", tool), outputSchema={"type": "string"})
    assert (
        "the result does not fit" in finish(tools.runs.start(strict, {"n": 1}))["error"]["reason"]
    )


def manual(**execution):
    return {
        "id": "ask",
        "inputs": {"question": "Ship {{ input.what }}?"},
        "execution": {"interactionMode": "manual", **execution},
        "output": {"schema": {"type": "boolean"}},
    }


def test_a_manual_step_waits_for_a_person(node, tools, tool, service, finish):
    ship = call("ship", tool, dependsOn=["ask"], execution={"condition": "steps.ask"})
    run = finish(tools.runs.start(process(tools, manual(), ship), {"what": "it"}))
    assert (run["status"], run["steps"][0]["asks"]) == ("waiting", {"question": "Ship it?"})
    assert notices.count(node._log, "me", "process.input_required") == 1
    with pytest.raises(InputError, match="does not fit its schema"):
        tools.runs.answer(run["id"], "ask", "yes")
    with pytest.raises(ConflictError, match="not waiting"):
        tools.runs.answer(run["id"], "ship", True)
    assert finish(tools.runs.answer(run["id"], "ask", True))["result"] == {"what": "it"}


def test_a_person_has_only_until_the_timeout(node, clock, tools, finish):
    run = finish(tools.runs.start(process(tools, manual(timeout=60)), {"what": "it"}))
    settle(node, clock=clock, seconds=60)
    assert tools.runs.get(run["id"])["error"]["errorType"] == "Timeout"
    assert finish(tools.runs.retry(run["id"]))["status"] == "waiting"


def test_a_run_finishes_on_the_process_that_it_began_with_also_after_a_restart(
    node, clock, tools, tool, service
):
    made = process(tools, call("a", tool, inputs={"version": 1}))
    run = tools.runs.start(made)
    tools.processes.update(made, {"steps": [call("b", tool, inputs={"version": 2})]})
    with Node.open(node.path, clock=clock) as restarted:
        settle(equip(restarted, service))
    assert tools.runs.get(run["id"])["result"] == {"version": 1}


def test_jobs_run_by_priority(node, tools, tool, service, finish):
    runs = [tools.runs.call(tool.id, {"is": p}, priority=p) for p in ("low", "normal", "high")]
    assert [run["steps"][0]["status"] for run in runs] == ["queued"] * 3
    finish(runs[0])
    assert [each["is"] for each in bodies(service)] == ["high", "normal", "low"]


@pytest.mark.parametrize("through", ["runs", "operations"])
def test_a_cancelled_run_calls_nothing_more(node, tools, tool, service, finish, through):
    run = tools.runs.call(tool.id)
    (tools.runs if through == "runs" else node.operations).cancel(run["id"])
    assert statuses(finish(run)) == {"call": "cancelled"}
    assert service.requests == []


def test_a_request_s_ids_reach_the_service_and_the_notices(node, tools, tool, service, finish):
    with tracing(Trace("request-1", "chain-1")):
        run = tools.runs.call(tool.id)
    assert finish(run)["steps"][0]["requestId"] == "request-1"
    assert service.requests[0].headers["x-correlation-id"] == "chain-1"
    for kind in ("tool.executed", "process.step_completed", "process.completed"):
        (notice,) = notices.read(node._log, "me", kind, limit=9)
        assert notice.data["correlationId"] == "chain-1"


def test_a_run_is_its_user_s_own_and_goes_after_a_week(node, clock, tools, tool, finish):
    heads, run = node.heads(), finish(tools.runs.call(tool.id))
    assert node.heads() == heads
    assert tools.as_user("bob").runs.list() == []
    with pytest.raises(NotFoundError):
        tools.as_user("bob").runs.get(run["id"])
    settle(node, clock=clock, seconds=7 * times.DAY // times.SECOND)
    assert tools.runs.list() == []


def test_an_ended_run_s_events_leave_the_log_with_no_daemon(node, clock, tools, tool):
    def runs_held():
        return {each.subject for each in node.recent(1000) if "meshnode.runs" in each.subject}

    tools.runs.wait(tools.runs.call(tool.id)["id"])
    (old,) = runs_held()
    for days in (8, 1):
        clock.now += days * times.DAY
        tools.runs.wait(tools.runs.call(tool.id)["id"])
    assert len(runs_held() - {old}) == len(runs_held()) == 2
    assert node.verify().ok


@pytest.mark.parametrize("answer", [echo, lambda r: Answer(r.headers["authorization"], 400)])
def test_a_secret_that_a_service_echoes_is_in_no_file(node, tools, tool, service, finish, answer):
    service.script(answer)
    assert "[secret]" in str(finish(tools.runs.call(tool.id)))
    for file in node.path.iterdir():
        assert not file.is_file() or SECRET.encode() not in file.read_bytes()


def test_only_the_node_s_settings_allow_a_private_destination(node, tools, tool, service, finish):
    node._folder.config.unlink()
    assert finish(tools.runs.call(tool.id))["error"]["errorType"] == "NotAllowed"
    assert service.requests == []


def test_steps_may_be_called_begin_and_end(tools, tool, finish):
    made = process(tools, call("begin", tool), call("end", tool, dependsOn=["begin"]))
    assert finish(tools.runs.start(made, {"n": 1}))["result"] == {"n": 1}


def test_a_blank_secret_is_refused(tools):
    with pytest.raises(InputError, match=r"secret\.value"):
        tools.secrets.create({"name": "key", "value": " \n"})


def purge(node, word):
    found = [each.id for each in node.recent(200) if word in str(each.data)]
    assert found
    for each in found:
        node.purge(each)


@pytest.mark.parametrize("word", ["given-word", "GIVEN-WORD"])
def test_a_run_stays_completed_once_its_input_or_output_is_purged(
    node, tools, tool, service, finish, word
):
    service.script(Answer({"n": 1, "said": "GIVEN-WORD"}))
    steps = call("a", tool), call("b", tool, dependsOn=["a"], inputs={"n": 2})
    made = process(tools, *steps, output="{{ steps.a.n + 1 }}")
    before = finish(tools.runs.start(made, {"word": "given-word"}))
    purge(node, word)
    after = finish(before)
    assert (after["status"], statuses(after)) == ("completed", statuses(before))
    assert (word in str(before), word in str(after), len(service.requests)) == (True, False, 2)


def test_a_run_whose_input_is_purged_calls_no_tool_with_a_blank_one(
    node, tools, tool, service, finish
):
    run = tools.runs.call(tool.id, {"word": "given-word"})
    purge(node, "given-word")
    assert (finish(run)["error"]["reason"], service.requests) == ("its input was purged", [])
