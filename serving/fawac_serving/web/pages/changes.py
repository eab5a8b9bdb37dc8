"""Reads the forms with which an operator changes something, and has the server make the change.

A change to an experiment, or a retirement, is first shown on a page that asks for a confirmation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from starlette.responses import RedirectResponse, Response

from fawac.errors import InvalidRequestError, NotFoundError
from fawac.settings import parse
from fawac_serving.operations.operator import MAX_SILENCE_DAYS
from fawac_serving.plan import MAX_WEIGHT, Plan
from fawac_serving.store.experiment import Experiment
from fawac_serving.web.link import NoAnswerError
from fawac_serving.web.visit import Visit

CHANGE_SECONDS = 12.0  # Longer than the server waits for the database.
WEIGHT_PREFIX = "weight:"  # A form has such a field for each arm.
BOUNDS = ("margin", "largest_cost")
MAX_BOUND = 1e18
ASKED_ANEW = ("operator", "note", "form_token")  # A link to a confirmation cannot fill these in.


class Change(NamedTuple):
    """A call of one of `Operator`'s methods, and the page to show after it."""

    method: str
    arguments: dict[str, Any]
    then: str


def _note(visit: Visit) -> str:
    return visit.fields.get("note", "")


def _robot_id(visit: Visit) -> str:
    return visit.text("robot").replace("\r\n", "\n")  # As a browser sends any line break.


def _acknowledge(visit: Visit) -> Change:
    arguments = {
        "incident_id": visit.text("id"),
        "note": _note(visit),
        "undo": bool(visit.text("undo")),
    }
    return Change("acknowledge", arguments, visit.link_to("incidents", visit.text("id")))


def _false_alarm(visit: Visit) -> Change:
    return _acknowledge(visit)._replace(method="mark_false_alarm")


def _silence(visit: Visit) -> Change:
    arguments = {
        "robot_id": _robot_id(visit),
        "kind": visit.text("kind"),
        "seconds": 60 * visit.number("minutes", 0, most=MAX_SILENCE_DAYS * 24 * 60),
        "note": _note(visit),
    }
    return Change("silence", arguments, _page_of_silence(visit))


def _end_silence(visit: Visit) -> Change:
    return Change("end_silence", {"silence_id": visit.text("id")}, _page_of_silence(visit))


def _page_of_silence(visit: Visit) -> str:
    """Return the page that a form about a silence was on."""
    for section in ("incidents", "robots"):
        if name := visit.text(f"from_{section}"):
            return visit.link_to(section, name)
    return visit.link("silences")


def _retire(visit: Visit) -> Change:
    robot_id = _robot_id(visit)
    return Change(
        "retire", {"robot_id": robot_id, "note": _note(visit)}, visit.link_to("robots", robot_id)
    )


def _weights(visit: Visit) -> dict[str, float]:
    names = [name for name in visit.fields if name.startswith(WEIGHT_PREFIX) and visit.text(name)]
    return {name.removeprefix(WEIGHT_PREFIX): visit.number(name, 0, MAX_WEIGHT) for name in names}


def _start(visit: Visit) -> Change:
    weights = _weights(visit)
    control = visit.text("control")
    others = {name: weight for name, weight in weights.items() if weight and name != control}
    if not others:
        raise InvalidRequestError("Give a weight to at least one policy besides the control.")
    arms = {control: weights.get(control, 0), **others}
    plan = {"name": visit.text("name").strip(), "unit": visit.text("unit") or "robot", "arms": arms}
    bounds = {name: visit.number(name, 0, MAX_BOUND) for name in BOUNDS if visit.text(name)}
    return Change("start", {"plan": plan | bounds}, visit.link("experiments"))


def _of_experiment(visit: Visit, method: str, **arguments: Any) -> Change:
    epoch = int(visit.number("epoch", 0, most=1e9)) if visit.text("epoch") else None
    arguments |= {"name": visit.text("name"), "epoch": epoch}
    return Change(method, arguments, visit.link("experiments"))


def _promote(visit: Visit) -> Change:
    auto_rollback = bool(visit.text("auto_rollback"))
    return _of_experiment(
        visit, "promote", policy=visit.text("policy"), auto_rollback=auto_rollback
    )


CHANGES: dict[str, Callable[[Visit], Change]] = {
    "acknowledge": _acknowledge,
    "false-alarm": _false_alarm,
    "silence": _silence,
    "end-silence": _end_silence,
    "retire": _retire,
    "start": _start,
    "ramp": lambda visit: _of_experiment(visit, "ramp", weights=_weights(visit)),
    "promote": _promote,
    "rollback": lambda visit: _of_experiment(visit, "roll_back"),
}


def _change_of(visit: Visit) -> Change:
    if (action := visit.text("action")) not in CHANGES:
        raise NotFoundError(f"There is no change {action!r}.")
    return CHANGES[action](visit)


def make_change(visit: Visit) -> Response:
    """Make the change that a form asks for, and go on to the page that shows it."""
    change = _change_of(visit)
    operator = visit.caller.name or visit.fields.get("operator", "")
    call = {"operator": operator, "action": change.method, "arguments": change.arguments}
    try:
        visit.console.link.call("change", CHANGE_SECONDS, **call)
    except NoAnswerError:
        raise NoAnswerError(
            "The server is not answering, so this may not have been done. Look before you retry."
        ) from None
    return RedirectResponse(change.then, 303)


def _after(experiment: Experiment, change: Change) -> Experiment:
    """Return an experiment as a change would leave it. Raise FawacError if that is refused."""
    arguments = change.arguments
    if change.method == "ramp":
        return experiment.ramped(arguments["weights"])
    if change.method == "promote":
        return experiment.promoted(arguments["policy"], arguments["auto_rollback"])
    return experiment.rolled_back()


def confirmation_page(visit: Visit) -> Response:
    """Say what a change would do, and ask whether to make it. Nothing is changed."""
    change = _change_of(visit)
    fields = {name: value for name, value in visit.fields.items() if name not in ASKED_ANEW}
    values: dict[str, Any] = {"action": visit.text("action"), "fields": fields, "back": change.then}

    if change.method == "start":
        plan = change.arguments["plan"]
        values["plan"] = parse(Plan, plan)
        values["forecast"] = visit.console.link.call("forecast", CHANGE_SECONDS, plan=plan)
    elif "epoch" in change.arguments:
        before = visit.store.get(change.arguments["name"])
        fields["epoch"] = str(before.epoch)  # So that what is confirmed is what was shown.
        values |= {"before": before, "after": _after(before, change)}
    elif change.method != "retire":
        raise NotFoundError("That change needs no confirmation.")
    return visit.page("confirm", **values)
