/** How far the one stream thread has come: when to flush and commit, and when the run is over. */
final class Progress {
  /** Where each record fills a new sketch, an interval's sketches would not fit the heap. */
  private static final long MOST_UNFLUSHED = Long.getLong("flush.records", Long.MAX_VALUE);

  private final long total;
  private long read;
  private long unflushed;
  private long unmerged;
  private long nextFlushMs;
  private Stopwatch fromFirst;
  private Stopwatch fromHalf;

  Progress(long total) {
    this.total = total;
  }

  void read() {
    if (read == 0) {
      fromFirst = new Stopwatch();
      nextFlushMs = System.currentTimeMillis() + Job.INTERVAL_MS;
    }
    if (read == total / 2) {
      fromHalf = new Stopwatch();
    }
    read++;
    if (++unflushed >= MOST_UNFLUSHED) {
      nextFlushMs = 0;
    }
  }

  boolean flushDue() {
    return read == total || System.currentTimeMillis() >= nextFlushMs;
  }

  /** Whether it is safe to commit: a commit covers every task, so all must have flushed. */
  boolean flushed(long records, long sketches) {
    unflushed -= records;
    unmerged += sketches;
    if (unflushed > 0) {
      return false;
    }
    nextFlushMs = System.currentTimeMillis() + Job.INTERVAL_MS;
    return true;
  }

  void merged() {
    unmerged--;
  }

  boolean done() {
    return read == total && unflushed == 0 && unmerged == 0;
  }

  String report() {
    return Stopwatch.finished(read, fromFirst, fromHalf);
  }
}
