import java.io.Serializable;

/** The arguments that every broker peer takes; job.py describes them. */
record Job(
    String bootstrap,
    String topic,
    String output,
    String appId,
    long records,
    boolean packed,
    String groupBy,
    long windowMs)
    implements Serializable {
  static final int K = 1 << 16;
  static final long INTERVAL_MS = 5000;

  static Job parse(String[] words) {
    return new Job(
        words[0],
        words[1],
        words[2],
        words[3],
        Long.parseLong(words[4]),
        words[5].equals("u64"),
        words[6],
        Long.parseLong(words[7]));
  }
}
