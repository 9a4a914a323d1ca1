"""A slow, plain reference for the exact engine: a dictionary of states and a dense generator."""

import numpy as np


def dense_generator(start, events):
    """`events(state)` lists (next state, rate). Returns the sorted reachable states, and Q."""
    found, waiting = {tuple(start)}, [tuple(start)]
    while waiting:
        for target, rate in events(waiting.pop()):
            if rate > 0 and target not in found:
                found.add(target)
                waiting.append(target)
    states = sorted(found)
    number = {state: index for index, state in enumerate(states)}
    matrix = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in events(state):
            if rate > 0:
                matrix[number[state], number[target]] += rate
                matrix[number[state], number[state]] -= rate
    return np.array(states), matrix


def point_mass(states, state):
    return (states == np.asarray(state)).all(1).astype(float)


def sir_events(beta, gamma, size, omega=0.0):
    def events(state):
        s, i, r = state
        return [
            ((s - 1, i + 1, r), beta * s * i / size),
            ((s, i - 1, r + 1), gamma * i),
            ((s + 1, i, r - 1), omega * r),
        ]

    return events


def one_infective(size):
    return {"S": size - 1, "I": 1}
