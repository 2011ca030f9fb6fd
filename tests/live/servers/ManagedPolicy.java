import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Rules such as a managed service has for new topics. */
public class ManagedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().startsWith("__")) return;
        Map<String, String> configs = request.configs();
        if (Long.parseLong(configs.getOrDefault("segment.bytes", "1073741824")) < 52428800)
            throw new PolicyViolationException("segment.bytes must be at least 52428800");
        if (Long.parseLong(configs.getOrDefault("segment.ms", "604800000")) < 14400000)
            throw new PolicyViolationException("segment.ms must be at least 14400000");
        if (configs.containsKey("compression.type"))
            throw new PolicyViolationException("compression.type may not be set");
        if (request.topic().startsWith("closed"))
            throw new PolicyViolationException("ask the platform team for topics");
    }

    public void configure(Map<String, ?> configs) {}

    public void close() {}
}
