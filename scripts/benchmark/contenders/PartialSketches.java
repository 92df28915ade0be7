import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Duration;
import java.time.Instant;
import java.util.HashMap;
import java.util.Map;
import org.apache.datasketches.theta.UpdateSketch;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;

/**
 * Sketches one input partition on the heap, and forwards the sketches once an interval, keyed by
 * "window start|group". A store would serialise a sketch for every record.
 */
final class PartialSketches extends ContextualProcessor<byte[], byte[], String, byte[]> {
  private static final JsonFactory JSON = new JsonFactory();

  private final Map<Long, Map<String, UpdateSketch>> windows = new HashMap<>();
  private final Job job;
  private final Progress progress;
  private long pending;

  PartialSketches(Job job, Progress progress) {
    this.job = job;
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
    long start = job.windowMs() == 0 ? 0 : record.timestamp() / job.windowMs() * job.windowMs();
    if (job.packed()) {
      UpdateSketch sketch = sketch(start, "");
      ByteBuffer keys = ByteBuffer.wrap(record.value()).order(ByteOrder.LITTLE_ENDIAN);
      while (keys.hasRemaining()) {
        sketch.update(keys.getLong());
      }
    } else {
      addEvent(start, record.value());
    }
  }

  /** Stops at the last wanted field, leaving the rest of the event unread. */
  private void addEvent(long start, byte[] event) {
    String user = null;
    String group = job.groupBy().isEmpty() ? "" : null;
    try (JsonParser parser = JSON.createParser(event)) {
      parser.nextToken();
      String name;
      while ((user == null || group == null) && (name = parser.nextFieldName()) != null) {
        parser.nextToken();
        if (name.equals("user")) {
          user = parser.getText();
        } else if (name.equals(job.groupBy())) {
          group = parser.getText();
        } else {
          parser.skipChildren();
        }
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    sketch(start, group).update(user);
  }

  private UpdateSketch sketch(long start, String group) {
    return windows
        .computeIfAbsent(start, absent -> new HashMap<>())
        .computeIfAbsent(group, absent -> UpdateSketch.builder().setNominalEntries(Job.K).build());
  }

  private void flushIfDue(long nowMs) {
    if (pending == 0 || !progress.flushDue()) {
      return;
    }
    long sent = 0;
    for (var window : windows.entrySet()) {
      for (var cell : window.getValue().entrySet()) {
        byte[] sketch = cell.getValue().rebuild().compact().toByteArray();
        context().forward(new Record<>(window.getKey() + "|" + cell.getKey(), sketch, nowMs));
        sent++;
      }
    }
    windows.clear();
    if (progress.flushed(pending, sent)) {
      context().commit();
    }
    pending = 0;
  }
}
