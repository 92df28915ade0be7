/** Counts one subtask's records, and now and then adds them to the total that starts the clocks. */
final class SharedProgress {
  private static final long SHARES = 10_000;

  private static long readByAll;
  private static Stopwatch fromFirst;
  private static Stopwatch fromHalf;
  private static String report;

  private final long total;
  private long unshared;
  private long shareAt = 1;

  SharedProgress(long total) {
    this.total = total;
  }

  void read() {
    if (++unshared >= shareAt) {
      share();
    }
  }

  void share() {
    add(unshared, total);
    unshared = 0;
    shareAt = total / SHARES;
  }

  private static synchronized void add(long records, long total) {
    readByAll += records;
    if (fromFirst == null && readByAll > 0) {
      fromFirst = new Stopwatch();
    }
    if (fromHalf == null && readByAll > total / 2) {
      fromHalf = new Stopwatch();
    }
  }

  /** Each subtask calls this as it ends, and the last reading stands. */
  static synchronized void stopClocks() {
    if (fromHalf != null) {
      report = Stopwatch.finished(readByAll, fromFirst, fromHalf);
    }
  }

  static synchronized String report() {
    return report;
  }
}
