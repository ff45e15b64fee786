from adapt.runs.run import load_run
from benchmarks.two_processes import train_on_two


def test_two_processes_end_with_one_model_and_one_run_folder(shift, tmp_path):
    settings = shift.settings(tmp_path, steps=30, refresh_steps=10, batch_size=8, eval=shift.test)
    summary, identical = train_on_two(settings)
    assert identical and summary["eval_accuracy"] > 0.9
    assert load_run(tmp_path).record.processes == 2
