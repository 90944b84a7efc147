from vamp_torch.cli.console import say_table


def test_a_name_in_a_table_stays_text(capsys):
    say_table({"file": "", "PSNR": ".2f"}, [("007", 30), ("1e3", 31.256)])
    say_table({"file": "", "PSNR": ".2f"}, [("a\nb\x1b[2J", float("inf"))])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert rows[1:3] == [["007", "30.00"], ["1e3", "31.26"]]
    assert rows[4:] == [[r"a\nb\x1b[2J", "inf"]]
