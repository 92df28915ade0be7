import com.sun.management.OperatingSystemMXBean;
import java.lang.management.ManagementFactory;
import java.util.Locale;

/** Wall time, and the CPU time of all threads, since construction. */
final class Stopwatch {
  private static final OperatingSystemMXBean SYSTEM =
      ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);

  private final long beganCpuNanos = SYSTEM.getProcessCpuTime();
  private final long beganNanos = System.nanoTime();

  /** The event with which a peer ends. */
  static String finished(long read, Stopwatch fromFirst, Stopwatch fromHalf) {
    return String.format(
        "{\"event\": \"finished\", \"records\": %s, %s, \"second_half\": {%s}}",
        read, fromFirst.fields(), fromHalf.fields());
  }

  /** The readings as members of a JSON object. */
  String fields() {
    return String.format(
        Locale.ROOT,
        "\"seconds\": %.9f, \"cpu_seconds\": %.9f",
        (System.nanoTime() - beganNanos) / 1e9,
        (SYSTEM.getProcessCpuTime() - beganCpuNanos) / 1e9);
  }
}
