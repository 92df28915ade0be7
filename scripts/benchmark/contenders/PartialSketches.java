import java.time.Duration;
import java.time.Instant;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;

/**
 * Sketches one input partition on the heap, and forwards the sketches once an interval, keyed by
 * "window start|group". A store would serialise a sketch for every record.
 */
final class PartialSketches extends ContextualProcessor<byte[], byte[], String, byte[]> {
  private final CellSketches sketches;
  private final Progress progress;
  private long pending;

  PartialSketches(Job job, Progress progress) {
    this.sketches = new CellSketches(job);
    this.progress = progress;
  }

  @Override
  public void init(ProcessorContext<String, byte[]> context) {
    super.init(context);
    // With one anchor all tasks fire together, so all have flushed before any reads on.
    context.schedule(
        Instant.EPOCH, Duration.ofMillis(20), PunctuationType.WALL_CLOCK_TIME, this::flushIfDue);
  }

  @Override
  public void process(Record<byte[], byte[]> record) {
    progress.read();
    pending++;
    sketches.add(record.timestamp(), record.value());
  }

  private void flushIfDue(long nowMs) {
    if (pending == 0 || !progress.flushDue()) {
      return;
    }
    long sent =
        sketches.drain((cell, sketch) -> context().forward(new Record<>(cell, sketch, nowMs)));
    if (progress.flushed(pending, sent)) {
      context().commit();
    }
    pending = 0;
  }
}
