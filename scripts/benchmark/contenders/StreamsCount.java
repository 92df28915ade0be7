import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CompletableFuture;
import org.apache.kafka.clients.consumer.ConsumerInterceptor;
import org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.api.ContextualFixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.state.Stores;

/**
 * Kafka Streams with DataSketches. Partial sketches are repartitioned by cell and united in a
 * changelogged store, and offsets are committed only after a flush, so a crash loses nothing.
 * A rebalance would commit without a flush; this peer is spared the cost of guarding against that.
 */
public final class StreamsCount {
  private static final CompletableFuture<String> REPORT = new CompletableFuture<>();
  /** If it is set, the store is RocksDB in this folder. Otherwise it is in memory. */
  private static final String ROCKSDB_DIR = System.getProperty("rocksdb.dir");

  private static Progress progress;

  public static void main(String[] arguments) {
    Job job = Job.parse(arguments);
    progress = new Progress(job.records());

    var store =
        ROCKSDB_DIR == null
            ? Stores.inMemoryKeyValueStore("sketches")
            : Stores.persistentKeyValueStore("sketches");
    StreamsBuilder builder = new StreamsBuilder();
    builder.stream(job.topic(), Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
        .process(() -> new PartialSketches(job, progress))
        .repartition()
        .processValues(CommitAtEnd::new)
        .groupByKey()
        .reduce(CellSketches::union, Materialized.as(store))
        .toStream()
        .mapValues((cell, sketch) -> CellSketches.result(job, cell, sketch))
        .to(job.output(), Produced.valueSerde(Serdes.String()));

    KafkaStreams streams = new KafkaStreams(builder.build(), settings(job));
    streams.setUncaughtExceptionHandler(
        error -> {
          REPORT.completeExceptionally(error);
          return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
        });
    // With no records to count, a run ends once its stores are restored.
    streams.setStateListener(
        (state, before) -> {
          if (job.records() == 0 && state == KafkaStreams.State.RUNNING) {
            REPORT.complete("restored");
          }
        });
    try (streams) {
      streams.start();
      System.err.println(REPORT.join());
    }
  }

  private static Properties settings(Job job) {
    Properties settings = new Properties();
    settings.put("bootstrap.servers", job.bootstrap());
    settings.put("application.id", job.appId());
    settings.put("default.key.serde", Serdes.StringSerde.class);
    settings.put("default.value.serde", Serdes.ByteArraySerde.class);
    // Only the processors ask for commits.
    settings.put("commit.interval.ms", Integer.MAX_VALUE);
    settings.put("statestore.cache.max.bytes", 128 << 20);
    settings.put("poll.ms", 10);
    settings.put("consumer.max.poll.records", 10_000);
    settings.put("consumer.max.partition.fetch.bytes", 4 << 20);
    settings.put("consumer.fetch.max.wait.ms", 10);
    settings.put("consumer.receive.buffer.bytes", -1);
    settings.put("main.consumer.interceptor.classes", ReportAtEnd.class.getName());
    settings.put("producer.batch.size", 256 << 10);
    if (ROCKSDB_DIR != null) {
      settings.put("state.dir", ROCKSDB_DIR);
      // A restart then need not wait for the old member's session to end.
      settings.put("group.instance.id", "only");
    }
    return settings;
  }

  /** The store's cache publishes on a commit, so the last sketch must be followed by one. */
  private static final class CommitAtEnd
      extends ContextualFixedKeyProcessor<String, byte[], byte[]> {
    @Override
    public void process(FixedKeyRecord<String, byte[]> record) {
      context().forward(record);
      progress.merged();
      if (progress.done()) {
        context().commit();
      }
    }
  }

  /** Stops the clock at that commit, when every result has been acknowledged. */
  public static final class ReportAtEnd implements ConsumerInterceptor<byte[], byte[]> {
    @Override
    public void onCommit(Map<TopicPartition, OffsetAndMetadata> offsets) {
      if (progress.done()) {
        REPORT.complete(progress.report());
      }
    }

    @Override
    public ConsumerRecords<byte[], byte[]> onConsume(ConsumerRecords<byte[], byte[]> records) {
      return records;
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
  }
}
