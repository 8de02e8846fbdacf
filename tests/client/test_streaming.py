import contextlib
import signal

import pytest

from sidelight_client.streaming import DeferredInterrupts


@pytest.fixture
def interrupts():
    usual_handlers = {
        number: signal.signal(number, signal.default_int_handler)
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    installed = DeferredInterrupts()
    installed.install()
    yield installed
    for number, handler in usual_handlers.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(("is_brief", "steps"), [(True, [0]), (False, [])])
def test_the_first_signal_waits_for_a_live_frame_and_the_second_does_not(
    interrupts, is_brief, steps
):
    done = []

    def work():
        for step in range(2):
            signal.raise_signal(signal.SIGTERM)
            done.append(step)

    with pytest.raises(KeyboardInterrupt), interrupts.deferred(is_brief):
        work()
    assert done == steps


def test_a_signal_that_was_lost_comes_again_after_the_next_frame(interrupts):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), interrupts.deferred(is_brief=True):
        pass
