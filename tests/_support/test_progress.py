"""What long work says of its progress."""

from torchlc._support.progress import stages


def test_large_work_says_its_stages_from_the_start_and_small_work_none(capsys):
    for is_large in (True, False):
        with stages(None, False), stages(None, is_large) as tell:
            tell("reading")
    assert capsys.readouterr().err == "torchlc, 0 s: reading\n"
