import matplotlib.image

from spjax.cli import main
from spjax.cli.demo import TRUTH


def test_the_demo_prints_the_truth_and_saves_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    rows = {
        line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line
    }
    assert [float(rows[name][0]) for name in TRUTH] == list(TRUTH.values())
    truth, estimate, low, high = map(float, rows["wetness"])
    assert abs(estimate - truth) < high - low
    assert matplotlib.image.imread(tmp_path / "spjax-demo.png").std() > 0.05


def test_bad_input_exits_with_status_2_and_one_message(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path / "absent" / "picture.png")]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
