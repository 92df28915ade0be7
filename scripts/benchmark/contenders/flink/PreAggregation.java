import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;

/**
 * Sketches a source subtask's records on the heap, and sends the sketches on just before each
 * checkpoint's barrier. It is chained to the source, so no record is serialised or shuffled.
 */
final class PreAggregation extends AbstractStreamOperator<Tuple2<String, byte[]>>
    implements OneInputStreamOperator<byte[], Tuple2<String, byte[]>> {
  private final Job job;
  private transient CellSketches sketches;
  private transient SharedProgress progress;

  PreAggregation(Job job) {
    this.job = job;
  }

  @Override
  public void open() {
    sketches = new CellSketches(job);
    progress = new SharedProgress(job.records());
  }

  @Override
  public void processElement(StreamRecord<byte[]> record) {
    progress.read();
    sketches.add(record.getTimestamp(), record.getValue());
  }

  @Override
  public void prepareSnapshotPreBarrier(long checkpointId) {
    flush();
  }

  @Override
  public void finish() {
    progress.share();
    flush();
  }

  private void flush() {
    sketches.drain((cell, sketch) -> output.collect(new StreamRecord<>(Tuple2.of(cell, sketch))));
  }
}
