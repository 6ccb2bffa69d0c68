import pytest

from rawproxy._exchange.state import State, Step


def after(steps):
    state = State()
    for step in steps.split():
        state.take(Step[step])
    return state


@pytest.mark.parametrize(
    ("steps", "may_retry", "is_served"),
    [
        ("ATTEMPT ATTEMPT_OVER", True, False),
        ("ATTEMPT KEEPALIVE STATUS ATTEMPT_OVER ATTEMPT", True, False),
        ("ATTEMPT STATUS CONTENT KEEPALIVE ATTEMPT_OVER", False, False),
        ("ATTEMPT STATUS CONTENT ATTEMPT_OVER HANDOVER ATTEMPT KEEPALIVE", False, False),
        ("ATTEMPT STOP ATTEMPT_OVER", False, False),
        ("ATTEMPT STATUS TERMINAL", False, False),
        ("ATTEMPT STATUS CONTENT TERMINAL DELIVERED", False, True),
        ("ATTEMPT ATTEMPT_OVER CLOSE", False, True),
    ],
)
def test_what_follows_from_the_steps_so_far(steps, may_retry, is_served):
    assert (after(steps).may_retry, after(steps).is_served) == (may_retry, is_served)


@pytest.mark.parametrize(
    "steps", ["STATUS", "STOP ATTEMPT", "TERMINAL KEEPALIVE", "TERMINAL DELIVERED TERMINAL"]
)
def test_a_step_out_of_turn_is_a_bug(steps):
    with pytest.raises(KeyError):
        after(steps)
