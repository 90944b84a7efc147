"""The checksum of an output's bytes."""

from hypothesis import example, given
from hypothesis import strategies as st

from vamp_torch.io.checksum import BLANK, is_intact, seal


@given(before=st.integers(2**15 - 60, 2**15 + 5), share=st.floats(0, 1))
@example(before=0, share=1)
def test_a_change_of_any_byte_shows(tmp_path_factory, before, share):
    path = tmp_path_factory.mktemp("sealed") / "a"
    with path.open("w+b") as file:
        file.write(bytes(before) + BLANK.encode() + bytes(9))
        seal(file)
    assert is_intact(path)
    whole = path.read_bytes()
    for place in (round(share * (len(whole) - 1)), before - 1, before + 20, before + len(BLANK)):
        changed = bytearray(whole)
        changed[place] ^= 1
        path.write_bytes(changed)
        assert not is_intact(path)
