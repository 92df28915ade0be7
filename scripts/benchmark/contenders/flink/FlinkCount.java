import java.nio.file.Path;
import java.time.Duration;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.functions.RichMapFunction;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.serialization.SimpleStringSchema;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.TypeHint;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.configuration.CheckpointingOptions;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.PipelineOptions;
import org.apache.flink.configuration.RestOptions;
import org.apache.flink.configuration.RestartStrategyOptions;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.core.execution.CheckpointingMode;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/**
 * Flink with DataSketches, on a mini-cluster in this process. Partial sketches are shuffled by cell
 * and united in keyed state on the heap, which is checkpointed to files. A union ignores repeats,
 * so at-least-once checkpoints lose nothing, and they spare the alignment of barriers.
 */
public final class FlinkCount {
  public static void main(String[] arguments) throws Exception {
    Job job = Job.parse(arguments);
    var flink =
        StreamExecutionEnvironment.createLocalEnvironment(
            Integer.getInteger("parallelism"), settings(job));
    flink
        .fromSource(source(job), WatermarkStrategy.noWatermarks(), "input")
        .transform(
            "partial sketches",
            new TypeHint<Tuple2<String, byte[]>>() {}.getTypeInfo(),
            new PreAggregation(job))
        .keyBy(partial -> partial.f0, Types.STRING)
        .map(new Merge(job))
        .sinkTo(sink(job));
    flink.execute(job.appId());
    System.err.println(SharedProgress.report());
  }

  private static Configuration settings(Job job) {
    Path checkpoints = Path.of(System.getProperty("java.io.tmpdir"), job.appId() + "-checkpoints");
    Configuration settings = new Configuration();
    settings.set(PipelineOptions.OBJECT_REUSE, true);
    // Fails the job if a type would need Kryo, which is slow.
    settings.set(PipelineOptions.GENERIC_TYPES, false);
    settings.set(CheckpointingOptions.CHECKPOINTING_INTERVAL, Duration.ofMillis(Job.INTERVAL_MS));
    settings.set(
        CheckpointingOptions.CHECKPOINTING_CONSISTENCY_MODE, CheckpointingMode.AT_LEAST_ONCE);
    settings.set(CheckpointingOptions.CHECKPOINTS_DIRECTORY, checkpoints.toUri().toString());
    // A restart would read records twice and spoil the timing.
    settings.set(RestartStrategyOptions.RESTART_STRATEGY, "none");
    settings.set(RestOptions.BIND_ADDRESS, "127.0.0.1");
    settings.setString("jobmanager.bind-host", "127.0.0.1");
    settings.setString("taskmanager.bind-host", "127.0.0.1");
    return settings;
  }

  /** The consumer has the same settings as that of Kafka Streams. */
  private static KafkaSource<byte[]> source(Job job) {
    return KafkaSource.<byte[]>builder()
        .setBootstrapServers(job.bootstrap())
        .setTopics(job.topic())
        .setGroupId(job.appId())
        .setStartingOffsets(OffsetsInitializer.earliest())
        .setBounded(OffsetsInitializer.latest())
        .setValueOnlyDeserializer(new RawValue())
        .setProperty("max.poll.records", "10000")
        .setProperty("max.partition.fetch.bytes", String.valueOf(4 << 20))
        .setProperty("fetch.max.wait.ms", "10")
        .setProperty("receive.buffer.bytes", "-1")
        .setProperty("register.consumer.metrics", "false")
        .build();
  }

  private static KafkaSink<String> sink(Job job) {
    return KafkaSink.<String>builder()
        .setBootstrapServers(job.bootstrap())
        .setDeliveryGuarantee(DeliveryGuarantee.AT_LEAST_ONCE)
        .setProperty("batch.size", String.valueOf(256 << 10))
        .setRecordSerializer(
            KafkaRecordSerializationSchema.builder()
                .setTopic(job.output())
                .setValueSerializationSchema(new SimpleStringSchema())
                .build())
        .build();
  }

  private static final class RawValue extends AbstractDeserializationSchema<byte[]> {
    @Override
    public byte[] deserialize(byte[] value) {
      return value;
    }
  }

  private static final class Merge extends RichMapFunction<Tuple2<String, byte[]>, String> {
    private final Job job;
    private transient ValueState<byte[]> state;

    Merge(Job job) {
      this.job = job;
    }

    @Override
    public void open(OpenContext context) {
      state = getRuntimeContext().getState(new ValueStateDescriptor<>("sketch", byte[].class));
    }

    @Override
    public String map(Tuple2<String, byte[]> partial) throws Exception {
      byte[] before = state.value();
      byte[] sketch = before == null ? partial.f1 : CellSketches.union(before, partial.f1);
      state.update(sketch);
      return CellSketches.result(job, partial.f0, sketch);
    }

    /** Flink calls this after the last checkpoint, when every result has been acknowledged. */
    @Override
    public void close() {
      SharedProgress.stopClocks();
    }
  }
}
