from tests.support.site import MADE_UP, create_app
from webhook_receiver import standalone

main = standalone.command(create_app, MADE_UP)

if __name__ == "__main__":
    main()
