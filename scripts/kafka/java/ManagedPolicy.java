import java.util.Map;
import java.util.Set;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** The topic rules of two managed services, for topics whose names hold "cloud" or "serverless". */
public class ManagedPolicy implements CreateTopicPolicy {
  private static final Set<String> SERVERLESS_SETTINGS =
      Set.of("cleanup.policy", "max.message.bytes", "retention.ms", "retention.bytes");

  @Override
  public void validate(RequestMetadata request) {
    boolean cloud = request.topic().contains("cloud");
    boolean serverless = request.topic().contains("serverless");
    request.configs().forEach((name, value) -> {
      boolean refused = switch (name) {
        case "segment.bytes" -> cloud && Long.parseLong(value) < 50 << 20;
        case "segment.ms" -> cloud && Long.parseLong(value) < 4 * 3_600_000;
        case "min.cleanable.dirty.ratio" -> cloud;
        case "max.message.bytes" -> (cloud || serverless) && Long.parseLong(value) > 8 << 20;
        default -> false;
      };
      if (refused || (serverless && !SERVERLESS_SETTINGS.contains(name))) {
        throw new PolicyViolationException("Config property '" + name + "' is not allowed");
      }
    });
  }

  @Override
  public void configure(Map<String, ?> settings) {}

  @Override
  public void close() {}
}
