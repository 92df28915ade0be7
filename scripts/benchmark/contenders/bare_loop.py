"""The limit for any Python consumer: take each record's value, and do nothing with it."""

import gc

from confluent_kafka import Consumer, Message

from .job import FAST_FETCH, Job, Stopwatch


def main(job: Job) -> None:
    gc.disable()
    consumer = Consumer(
        {
            "bootstrap.servers": job.bootstrap,
            "group.id": job.app_id,
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            **FAST_FETCH,
        }
    )
    consumer.subscribe([job.topic])
    while not consumer.consume(1, 0.1):
        pass
    watch = Stopwatch()
    # A batch of large values has to fit in the cache, and in the client's fetch queue.
    batch = 16 if job.format == "u64" else 2000
    read = 1
    while read < job.records:
        # Never more than are left, or the last call would wait out its timeout.
        read += len(list(map(Message.value, consumer.consume(min(batch, job.records - read), 0.1))))
    watch.report(read)
    consumer.close()


if __name__ == "__main__":
    main(Job.from_command_line())
