import java.net.URLDecoder;
import java.nio.charset.StandardCharsets;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/**
 * Stands in for Amazon MSK: admits a token that is a signed URL for eu-north-1, as the user that its
 * access key names. It does not verify the signature.
 */
public class IamValidator implements AuthenticateCallbackHandler {
  private static final Pattern SIGNED = Pattern.compile(
      "Action=kafka-cluster:Connect&.*X-Amz-Credential=(\\w+)/\\d+/eu-north-1/kafka-cluster/"
          + ".*X-Amz-Signature=\\w{64}");

  private record Token(
      String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
      implements OAuthBearerToken {}

  @Override
  public void handle(Callback[] callbacks) throws UnsupportedCallbackException {
    for (Callback callback : callbacks) {
      if (!(callback instanceof OAuthBearerValidatorCallback login)) {
        throw new UnsupportedCallbackException(callback);
      }
      String url = new String(Base64.getUrlDecoder().decode(login.tokenValue()));
      Matcher signed = SIGNED.matcher(URLDecoder.decode(url, StandardCharsets.UTF_8));
      long now = System.currentTimeMillis();
      if (signed.find()) {
        login.token(new Token(login.tokenValue(), Set.of(), now + 900_000, signed.group(1), now));
      } else {
        login.error("invalid_token", null, null);
      }
    }
  }

  @Override
  public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> jaas) {}

  @Override
  public void close() {}
}
