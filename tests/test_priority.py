import threading

from streamrisk import priority
from streamrisk.priority import BackgroundJob, urgent


def test_a_job_pauses_until_the_last_urgent_block_ends(monkeypatch):
    monkeypatch.setattr(priority, "_FIRST_WAIT", 600)
    done, has_begun = [], threading.Event()

    def work():
        for item in BackgroundJob().paced(range(3)):
            done.append(item)
            has_begun.set()

    job = threading.Thread(target=work, daemon=True)
    with urgent():
        with urgent():
            job.start()
            has_begun.wait()
        job.join(0.05)
        assert done == [0]
    job.join()
    assert done == [0, 1, 2]


def test_a_job_ends_although_urgent_work_never_does():
    with urgent():
        assert sum(BackgroundJob().paced(range(100_000))) == sum(range(100_000))
