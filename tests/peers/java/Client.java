import java.io.IOException;
import org.apache.hc.client5.http.impl.classic.CloseableHttpClient;
import org.apache.hc.client5.http.impl.classic.HttpClients;
import org.apache.hc.core5.http.ClassicHttpResponse;
import org.apache.hc.core5.http.ContentType;
import org.apache.hc.core5.http.ParseException;
import org.apache.hc.core5.http.io.entity.EntityUtils;
import org.apache.hc.core5.http.io.support.ClassicRequestBuilder;

/** Usage: Client ADDRESS [METHOD TARGET BODY_SIZE]... */
final class Client {
  public static void main(String[] words) throws IOException {
    try (CloseableHttpClient client = HttpClients.createDefault()) {
      for (int index = 1; index < words.length; index += 3) {
        ClassicRequestBuilder request = ClassicRequestBuilder.create(words[index]);
        request.setUri("http://" + words[0] + words[index + 1]).setHeader("Host", "orders");
        int size = Integer.parseInt(words[index + 2]);
        if (size > 0) {
          request.setEntity(new byte[size], ContentType.APPLICATION_OCTET_STREAM);
        }
        System.out.println(client.execute(request.build(), Client::describe));
      }
    }
  }

  private static String describe(ClassicHttpResponse response) throws IOException, ParseException {
    return response.getCode() + " " + EntityUtils.toString(response.getEntity());
  }
}
