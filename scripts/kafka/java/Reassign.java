import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewPartitionReassignment;
import org.apache.kafka.common.TopicPartition;

/**
 * Reassign BOOTSTRAP TOPIC...: takes each partition off its leader, and then copies it back there.
 * librdkafka has no such request.
 */
public class Reassign {
  public static void main(String[] arguments) throws Exception {
    try (Admin admin = Admin.create(Map.of("bootstrap.servers", arguments[0]))) {
      Map<TopicPartition, Optional<NewPartitionReassignment>> without = new HashMap<>();
      Map<TopicPartition, Optional<NewPartitionReassignment>> whole = new HashMap<>();
      List<String> names = List.of(arguments).subList(1, arguments.length);
      for (var topic : admin.describeTopics(names).allTopicNames().get().values()) {
        for (var partition : topic.partitions()) {
          List<Integer> replicas = new ArrayList<>();
          partition.replicas().forEach(node -> replicas.add(node.id()));
          Integer moved = partition.leader() == null ? replicas.get(0) : partition.leader().id();
          var place = new TopicPartition(topic.name(), partition.partition());
          replicas.remove(moved);
          without.put(place, Optional.of(new NewPartitionReassignment(replicas)));
          replicas.add(moved);
          whole.put(place, Optional.of(new NewPartitionReassignment(replicas)));
        }
      }
      for (var target : List.of(without, whole)) {
        admin.alterPartitionReassignments(target).all().get();
        do {
          Thread.sleep(500);
        } while (!admin.listPartitionReassignments().reassignments().get().isEmpty());
      }
    }
  }
}
