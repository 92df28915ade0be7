import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.LongBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Locale;
import java.util.function.Consumer;
import org.apache.datasketches.common.ResizeFactor;
import org.apache.datasketches.theta.UpdateSketch;

/** DataSketches theta, with the protocol of in_memory.py: {@code FILE BYTES_PER_KEY}. */
public final class ThetaInMemory {
  private static final int PIECE_BYTES = 1 << 20;

  public static void main(String[] arguments) throws IOException {
    Consumer<UpdateSketch> feed = load(Path.of(arguments[0]), Integer.parseInt(arguments[1]));
    BufferedReader requests = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = requests.readLine()) != null; ) {
      int k = Integer.highestOneBit(Integer.parseInt(line));
      Stopwatch watch = new Stopwatch();
      UpdateSketch sketch =
          UpdateSketch.builder().setNominalEntries(k).setResizeFactor(ResizeFactor.X1).build();
      feed.accept(sketch);
      // Between rebuilds it holds up to 15k/8 hashes; equal k means cutting back to k.
      double estimate = sketch.rebuild().getEstimate();
      System.out.printf(
          Locale.ROOT,
          "{%s, \"estimate\": %f, \"stored_bytes\": %d, \"version\": \"Java %d\"}%n",
          watch.fields(),
          estimate,
          sketch.compact().toByteArray().length,
          Runtime.version().feature());
    }
  }

  /** Reads in pieces, so that no second copy of the keys counts towards the peak memory. */
  private static Consumer<UpdateSketch> load(Path path, int width) throws IOException {
    int count = (int) (Files.size(path) / width);
    try (InputStream file = Files.newInputStream(path)) {
      if (width == Long.BYTES) {
        long[] keys = new long[count];
        LongBuffer into = LongBuffer.wrap(keys);
        byte[] piece = new byte[PIECE_BYTES];
        for (int size; (size = file.readNBytes(piece, 0, PIECE_BYTES)) > 0; ) {
          into.put(ByteBuffer.wrap(piece, 0, size).order(ByteOrder.LITTLE_ENDIAN).asLongBuffer());
        }
        return sketch -> {
          for (long key : keys) {
            sketch.update(key);
          }
        };
      }
      byte[] text = new byte[count * width];
      for (int at = 0; at < text.length; at += PIECE_BYTES) {
        file.readNBytes(text, at, Math.min(PIECE_BYTES, text.length - at));
      }
      byte[] key = new byte[width];
      return sketch -> {
        for (int at = 0; at < text.length; at += width) {
          System.arraycopy(text, at, key, 0, width);
          sketch.update(key);
        }
      };
    }
  }
}
