"""Tables for property-based tests."""

import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

words = st.text("abNAé 07,;|\"'#", min_size=1, max_size=4).map(str.strip)
words = words.filter(lambda word: not word.isdigit() and word)
numbers = st.floats(allow_nan=False, allow_infinity=False)
kinds = [numbers, st.integers(-5, 5), st.sampled_from(["red", "dark blue", "none"])]


@st.composite
def frames(draw):
    names = st.sampled_from([words, st.integers(-9, 999)])
    rows, cols = (draw(st.lists(draw(names), min_size=2, max_size=5, unique=True)) for _ in "rc")
    value = draw(st.sampled_from(kinds))
    values = [[draw(value | st.none()) for _ in cols] for _ in rows]
    values[0][0] = draw(value)
    return pd.DataFrame(values, rows, cols)
