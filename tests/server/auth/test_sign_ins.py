from sidelight_server.auth.sign_ins import SignInThrottle, client_address


def test_only_different_wrong_tokens_block_a_network_and_not_for_long():
    throttle = SignInThrottle()
    for second in range(20):
        throttle.record_failure("192.0.2.1", "revoked", now=second)
        throttle.record_failure(f"2001:db8::{second + 1}", f"guess {second}", now=second)
    assert throttle.wait_s("192.0.2.1", now=20) == 0
    assert throttle.wait_s("2001:db8::ff", now=20) == 40
    assert throttle.wait_s("2001:db8::ff", now=61) == 0


def test_a_forwarded_address_is_trusted_only_from_a_configured_proxy():
    forwarded = "203.0.113.9, 192.0.2.7"
    assert client_address("10.0.0.2", forwarded, proxies=()) == "10.0.0.2"
    assert client_address("10.0.0.2", forwarded, proxies=["10.0.0.0/8"]) == "192.0.2.7"
