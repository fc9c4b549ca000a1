"""The lengths at which every FFT is fast: those made of 2, 3 and 5."""


def is_smooth(n: int) -> bool:
    for prime in (2, 3, 5):
        while n > 1 and n % prime == 0:
            n //= prime
    return n == 1


def next_smooth(n: int) -> int:
    while not is_smooth(n):
        n += 1
    return n
