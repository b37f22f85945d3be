from checkerq.ratelimit import RateLimiter


def test_a_flood_of_other_keys_does_not_free_a_limited_key(clock):
    limiter = RateLimiter(clock)
    limiter.take("guesser", 60)
    for key in range(30_000):
        limiter.take(key, 60)
    assert limiter.delay("guesser", 60, 1) == 60
    clock.advance(60)
    assert limiter.delay("guesser", 60, 1) == 0


def test_a_turn_that_is_given_back_can_be_taken_again(clock):
    limiter = RateLimiter(clock)
    limiter.give_back("key", 60)
    for _ in range(2):
        limiter.take("key", 60)
    for expected in (60, 0):
        limiter.give_back("key", 60)
        assert limiter.delay("key", 60, 1) == expected
