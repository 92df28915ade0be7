import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.time.Instant;
import java.util.HashMap;
import java.util.Map;
import java.util.function.BiConsumer;
import org.apache.datasketches.memory.Memory;
import org.apache.datasketches.theta.SetOperation;
import org.apache.datasketches.theta.Sketch;
import org.apache.datasketches.theta.UpdateSketch;

/** The counting that Kafka Streams and Flink share. A cell is named "window start|group". */
final class CellSketches {
  private static final JsonFactory JSON = new JsonFactory();

  private final Map<Long, Map<String, UpdateSketch>> windows = new HashMap<>();
  private final Job job;

  CellSketches(Job job) {
    this.job = job;
  }

  void add(long timestampMs, byte[] value) {
    long start = job.windowMs() == 0 ? 0 : timestampMs / job.windowMs() * job.windowMs();
    if (job.packed()) {
      UpdateSketch sketch = sketch(start, "");
      ByteBuffer keys = ByteBuffer.wrap(value).order(ByteOrder.LITTLE_ENDIAN);
      while (keys.hasRemaining()) {
        sketch.update(keys.getLong());
      }
    } else {
      addEvent(start, value);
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
        if (name.equals("user") && parser.isExpectedStartArrayToken()) {
          // In such an event the group comes first.
          UpdateSketch sketch = sketch(start, group);
          while (parser.nextToken().isNumeric()) {
            sketch.update(parser.getLongValue());
          }
          return;
        } else if (name.equals("user")) {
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

  /** Hands over each cell's sketch and forgets it. Returns how many there were. */
  long drain(BiConsumer<String, byte[]> receiver) {
    long sent = 0;
    for (var window : windows.entrySet()) {
      for (var cell : window.getValue().entrySet()) {
        byte[] sketch = cell.getValue().rebuild().compact().toByteArray();
        receiver.accept(window.getKey() + "|" + cell.getKey(), sketch);
        sent++;
      }
    }
    windows.clear();
    return sent;
  }

  static byte[] union(byte[] left, byte[] right) {
    return SetOperation.builder()
        .setNominalEntries(Job.K)
        .buildUnion()
        .union(Sketch.wrap(Memory.wrap(left)), Sketch.wrap(Memory.wrap(right)))
        .toByteArray();
  }

  static String result(Job job, String cell, byte[] sketch) {
    String[] parts = cell.split("\\|", 2);
    Instant start = Instant.ofEpochMilli(Long.parseLong(parts[0]));
    return "{\"type\": \"distinct\", \"group\": {"
        + (job.groupBy().isEmpty() ? "" : "\"" + job.groupBy() + "\": \"" + parts[1] + "\"")
        + "}, \"window\": "
        + (job.windowMs() == 0 ? "null" : "{\"start\": \"" + start + "\"}")
        + ", \"estimate\": "
        + Math.round(Sketch.wrap(Memory.wrap(sketch)).getEstimate())
        + "}";
  }
}
